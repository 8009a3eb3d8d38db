//! A user's Python environment as algorithms see it, with what they should know of its habits.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rollgrid_common::spec::Code;
use rollgrid_common::{Error, Metrics, Result, Spaces, text};
use rollgrid_envs::{Capacity, Env, EnvSnapshot, Episode, Survey, VecEnv};

use crate::launcher::Launcher;
use crate::pool::Pool;
use crate::probe;
use crate::settings::Isolation;
use crate::sync::locked;
use crate::trail::Trail;
use crate::vec_env::{Context, PythonVecEnv};

/// So many episodes are played side by side to score a policy. More would only open more instances.
const BATCH: usize = 16;
/// How often an idle exclusive instance looks whether another is waiting.
const YIELD_INTERVAL: Duration = Duration::from_millis(50);

pub(crate) struct PythonEnv(Context);

impl PythonEnv {
    pub fn new(launcher: Launcher) -> Result<Self> {
        let findings = probe::findings(&launcher).map_err(|error| probe::refusal(&launcher.settings.name, error))?;
        let launcher = Arc::new(launcher);
        let pool = Arc::new(Mutex::new(Pool::new(launcher.clone(), findings.clone())));
        if findings.habits().isolation == Isolation::Exclusive {
            let pool = Arc::downgrade(&pool);
            let watch = move || {
                while pool.upgrade().map(|pool| locked(&pool).yield_if_wanted()).is_some() {
                    std::thread::sleep(YIELD_INTERVAL);
                }
            };
            let spawned = std::thread::Builder::new().spawn(watch);
            spawned.map_err(|error| Error::failure(format!("cannot start a thread: {error}")))?;
        }
        Ok(Self(Context { launcher, findings, pool }))
    }
}

impl Env for PythonEnv {
    fn spaces(&self) -> Spaces {
        self.0.findings.spaces.clone()
    }

    fn check_trainable(&self) -> Result<()> {
        let Some(wrapper) = &self.0.findings.learning_wrapper else { return Ok(()) };
        let fault = format!(
            "is {:?}, whose wrapper `{wrapper}` learns statistics as it plays. Each instance would learn its own, and \
             neither a checkpoint nor an exported policy would have them",
            self.0.findings.name
        );
        Err(Error::setting("env.name", fault).help(
            "leave the wrapper out: `algorithm.normalize_observations` and `algorithm.normalize_rewards` do the same, \
             are on by default, and are part of the export",
        ))
    }

    fn notes(&self) -> Vec<String> {
        let findings = &self.0.findings;
        let name = &findings.name;
        let habits = findings.habits();
        let mut notes = Vec::from_iter(findings.precision.clone());
        let texts: BTreeSet<&str> =
            findings.description.agents.iter().flat_map(|agent| &agent.left_out).map(String::as_str).collect();
        if !texts.is_empty() {
            notes.push(format!(
                "the policy does not see the text in {} of `{name}`; if the task depends on it, add a wrapper that turns \
                 it into numbers",
                text::list(texts)
            ));
        }
        if !habits.repeats {
            notes.push(format!(
                "`{name}` does not repeat an episode from its seed and its actions, so the same-bits promise is off. It \
                 may take random numbers from a generator of its own that `reset` does not seed, or move on through its \
                 data at each reset. It is scored on episodes that one new instance plays in a row: let \
                 `evaluation.episodes` cover its data, which is not held out from training"
            ));
        }
        match habits.isolation {
            Isolation::Process if habits.interferes == Some(true) => {
                notes.push(format!("instances of `{name}` interfere within a process, so each gets its own"));
            }
            Isolation::Exclusive if habits.interferes == Some(true) => notes.push(format!(
                "instances of `{name}` interfere even from separate processes, as through a port or a file, so only one \
                 runs at a time on a machine; it trains faster with `algorithm.envs = 1`, or once each has its own"
            )),
            _ => {}
        }
        if let Some(wrapper) = &findings.description.reward_wrapper {
            notes.push(format!(
                "`{wrapper}` changes the rewards. Training and `train_return` have the changed ones; `return` is the \
                 task's own, and `wrapped_return` the wrapper's"
            ));
        }
        notes
    }

    fn capacity(&self) -> Capacity {
        let habits = self.0.findings.habits();
        let is_one_at_a_time = habits.isolation == Isolation::Exclusive;
        let is_movable = habits.repeats && !is_one_at_a_time;
        Capacity { batch: if is_movable { BATCH } else { 1 }, is_one_at_a_time, is_movable, may_never_end: true }
    }

    fn code(&self) -> Option<Code> {
        Some(self.0.findings.code.clone())
    }

    fn survey(&self) -> Option<Survey> {
        let findings = &self.0.findings;
        let habits = findings.habits();
        let agents = &findings.description.agents;
        let distinct = |spaces: Vec<&str>| {
            let mut spaces = spaces;
            spaces.dedup();
            spaces.join("; ")
        };
        Some(Survey {
            observation_space: distinct(agents.iter().map(|agent| agent.observation_space.as_str()).collect()),
            action_space: distinct(agents.iter().map(|agent| agent.action_space.as_str()).collect()),
            agents: findings.agent_count(),
            has_masks: findings.description.has_masks,
            steps_per_second: findings.steps_per_second,
            repeats: habits.repeats,
            interferes: habits.interferes,
            isolation: serde_json::json!(habits.isolation).as_str().map(str::to_owned),
        })
    }

    fn take_training_infos(&self) -> Vec<Metrics> {
        std::mem::take(&mut locked(&self.0.pool).training_infos)
    }

    fn start(&self, episode: Episode) -> Result<EnvSnapshot> {
        EnvSnapshot::of(&Trail::new(episode))
    }

    fn restore(&self, snapshots: &[EnvSnapshot]) -> Result<Box<dyn VecEnv>> {
        let trails = snapshots.iter().map(|snapshot| snapshot.open(|| Some(Trail::format_1())));
        Ok(Box::new(PythonVecEnv::new(&self.0, trails.collect::<Result<_>>()?)))
    }
}
