//! Python environments that step in one message, and are rebuilt from their trails.

use std::cell::RefCell;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use rollgrid_common::{Error, Metrics, Result, text};
use rollgrid_envs::{CUT_BY_MAX_STEPS, EnvSnapshot, Episode, Frame, Step, VecEnv, check_action};

use crate::findings::{Findings, Habits};
use crate::launcher::Launcher;
use crate::pool::{Answers, Parked, Pool};
use crate::process::{Fault, Request};
use crate::settings::{DEFAULT_MAX_STEPS, Isolation};
use crate::sync::locked;
use crate::trail::{Answer, EpisodeReport, Trail, digest_reset, digest_step};

/// How often one step is tried, when Python dies of it.
const TRIES: usize = 3;
/// Of so many steps in a shared process, one is replayed as a check.
const STEPS_PER_AUDITED_STEP: u64 = 100;

/// What all vectors of one environment on one slot share.
#[derive(Clone)]
pub(crate) struct Context {
    pub launcher: Arc<Launcher>,
    pub findings: Arc<Findings>,
    pub pool: Arc<Mutex<Pool>>,
}

/// One environment of the vector.
#[derive(Default)]
struct Member {
    trail: Trail,
    instance: Option<u32>,
    /// Whether the instance is at the end of the trail.
    is_in_step: bool,
    /// Whether `answer` holds the observation at the end of the trail.
    is_observed: bool,
    /// Whether it has been saved, and so will be asked for again.
    is_saved: bool,
    answer: Answer,
    report: EpisodeReport,
}

struct Members {
    context: Context,
    members: Vec<Member>,
    /// The pool's generation that the members' instances belong to.
    generation: u64,
    answers: Answers,
}

/// Resets wait for the next observation, so that they too share a message.
pub(crate) struct PythonVecEnv(RefCell<Members>);

impl PythonVecEnv {
    pub fn new(context: &Context, trails: Vec<Trail>) -> Self {
        let mut pool = locked(&context.pool);
        pool.users += 1;
        let member = |trail: Trail| match trail.digest.and_then(|digest| pool.unpark(digest)) {
            Some(Parked { instance, observation, .. }) => Member {
                trail,
                instance: Some(instance),
                is_in_step: true,
                is_observed: true,
                answer: Answer { observation, ..Answer::default() },
                ..Member::default()
            },
            None => Member { trail, ..Member::default() },
        };
        let members = trails.into_iter().map(member).collect();
        let generation = pool.generation;
        Self(RefCell::new(Members { context: context.clone(), members, generation, answers: Answers::default() }))
    }
}

impl Members {
    /// Does `work` for the members that `is_wanted`, as many at a time as may be open, in new processes if need be.
    fn for_groups(
        &mut self,
        is_wanted: fn(&Member) -> bool,
        mut work: impl FnMut(&mut Self, &[usize], &mut Pool) -> Result<(), Fault>,
    ) -> Result<()> {
        let context = self.context.clone();
        let name = &context.launcher.settings.name;
        let mut pool = locked(&context.pool);
        let wanted: Vec<usize> = (0..self.members.len()).filter(|&index| is_wanted(&self.members[index])).collect();
        let group_size = if pool.isolation == Isolation::Exclusive { 1 } else { usize::MAX };
        for group in wanted.chunks(group_size) {
            let mut tries = 0;
            while let Err(fault) = self.catch_up(group, &mut pool).and_then(|()| work(self, group, &mut pool)) {
                pool.stop();
                tries += 1;
                if tries == TRIES || !matches!(fault, Fault::Died(_)) || context.launcher.host.is_shutting_down() {
                    return Err(Error::from(fault).context(format!("environment `{name}`")));
                }
                (context.launcher.host.say)(&format!(
                    "the Python of `{name}` has died; its episodes are replayed in another"
                ));
            }
        }
        Ok(())
    }

    /// Brings an instance to the end of the trail of each member in `group`.
    fn catch_up(&mut self, group: &[usize], pool: &mut Pool) -> Result<(), Fault> {
        // Where an episode depends on those before it, a score must not depend on how much training came first.
        let begins_held_out = |member: &Member| member.trail.is_first_held_out && member.trail.digest.is_none();
        if group.iter().any(|&index| begins_held_out(&self.members[index])) && !self.context.findings.habits().repeats {
            pool.stop();
        }
        let is_lost = std::mem::replace(&mut self.generation, pool.generation) != pool.generation;
        for (index, member) in self.members.iter_mut().enumerate() {
            if is_lost || (pool.isolation == Isolation::Exclusive && !group.contains(&index)) {
                member.instance.take().filter(|_| !is_lost).into_iter().for_each(|instance| pool.give_back(instance));
                member.is_in_step = false;
            }
        }
        loop {
            let behind =
                self.members.iter_mut().enumerate().filter(|(index, it)| !it.is_in_step && group.contains(index));
            let mut behind: Vec<&mut Member> = behind.map(|(_, member)| member).collect();
            if behind.is_empty() {
                return Ok(());
            }
            let digests = replay(&mut behind, &self.context.findings, pool)?;
            for (member, digest) in behind.into_iter().zip(digests) {
                member.is_in_step = *member.trail.digest.get_or_insert(digest) == digest;
                member.is_observed = member.is_in_step;
                if !member.is_in_step {
                    member.trail = Trail { seed: member.trail.seed, ..Trail::default() };
                    self.context.launcher.host.warn_once(format!(
                        "`{}` does not replay the same from a seed and its actions, so the same-bits promise is off, and \
                         an episode that moves to another process starts afresh",
                        self.context.findings.name
                    ));
                }
            }
        }
    }

    fn step(&mut self, group: &[usize], actions: &[f32], steps: &mut [Step], pool: &mut Pool) -> Result<(), Fault> {
        let Context { findings, launcher, .. } = &self.context;
        let spaces = &findings.spaces;
        let width = spaces.action.width();
        let mut instances = Vec::with_capacity(group.len());
        let mut sent = Vec::new();
        for &index in group {
            let member = &self.members[index];
            instances.extend(member.instance);
            spaces.decode(&actions[index * width..][..width], &member.answer.observation, &mut sent);
        }
        pool.ask(Request::Step, &instances, bytemuck::cast_slice(&sent), &mut self.answers)?;
        pool.steps += group.len() as u64;

        let answers = self.answers.bytes.chunks_exact(Answer::step_bytes(spaces));
        let team_size = findings.team_size();
        for ((&index, action), bytes) in group.iter().zip(sent.chunks_exact(spaces.decoded_width())).zip(answers) {
            let Member { trail, answer, is_saved, .. } = &mut self.members[index];
            answer.read(bytes, spaces);
            trail.push(action, bytes);
            answer.check_rewards(&findings.name, trail.steps).map_err(Fault::Failed)?;
            let reward = answer.rewards[..team_size].iter().sum();
            let truncated = answer.truncated || trail.steps >= launcher.settings.max_steps;
            steps[index] = Step { reward, terminated: answer.terminated, truncated };
            trail.episode_return += reward;
            trail.is_over = steps[index].is_last();
            *is_saved = false;
        }
        for report in std::mem::take(&mut self.answers.reports) {
            let index = group[report.row];
            if self.members[index].trail.is_training() && !report.info.is_empty() {
                pool.training_infos.push(report.metrics());
            }
            self.members[index].report = report;
            self.note_ending(index, pool);
        }
        Ok(())
    }

    fn is_cut(&self, index: usize) -> bool {
        let Member { trail, answer, .. } = &self.members[index];
        trail.is_over && !answer.ends_episode()
    }

    fn is_runaway(&self, index: usize) -> bool {
        self.is_cut(index) && self.context.launcher.settings.max_steps == DEFAULT_MAX_STEPS
    }

    fn note_ending(&mut self, index: usize, pool: &mut Pool) {
        let Context { findings, launcher, .. } = &self.context;
        if self.is_runaway(index) {
            launcher.host.warn_once(format!(
                "an episode of `{}` had not ended after {} steps, and `env.max_steps` cut it; if the task never ends by \
                 itself, set `env.max_steps` to the length that an episode should have",
                findings.name,
                text::grouped(DEFAULT_MAX_STEPS)
            ));
            return;
        }
        let is_on_trust = launcher.settings.isolation == Isolation::Auto && pool.isolation == Isolation::Shared;
        if is_on_trust && pool.audited_steps <= pool.steps / STEPS_PER_AUDITED_STEP && !self.passes_audit(index, pool) {
            *locked(&findings.habits) = Habits { repeats: false, interferes: None, isolation: Isolation::Process };
            pool.stop();
            launcher.host.warn_once(format!(
                "an episode of `{}` went otherwise when it was played again alone, so its instances interfere or it does \
                 not repeat. Each gets its own process from here on, but what was learned so far may have suffered, and \
                 the same-bits promise is off: train again with `env.isolation = \"process\"`",
                findings.name
            ));
        }
    }

    /// The probe sees only the first steps of a few episodes. This replays a whole one, with no other in between.
    fn passes_audit(&self, index: usize, pool: &mut Pool) -> bool {
        let member = &self.members[index];
        // The episode is over, so its own instance is free to play it again.
        let mut twin = Member { trail: member.trail.clone(), instance: member.instance, ..Member::default() };
        pool.audited_steps += twin.trail.steps;
        match replay(&mut [&mut twin], &self.context.findings, pool) {
            Ok(digests) => Some(digests[0]) == twin.trail.digest,
            Err(Fault::Raised(_)) => false,
            Err(_) => {
                pool.stop();
                true
            }
        }
    }
}

/// Resets the members' instances and takes them along their trails, side by side. Gives the digests of what happened.
fn replay(members: &mut [&mut Member], findings: &Findings, pool: &mut Pool) -> Result<Vec<u64>, Fault> {
    let spaces = &findings.spaces;
    let instances: Vec<u32> = members.iter_mut().map(|it| *it.instance.get_or_insert_with(|| pool.take())).collect();
    let seeds: Vec<u32> = members.iter().map(|member| member.trail.seed).collect();
    let mut answers = Answers::default();
    pool.ask(Request::Reset, &instances, bytemuck::cast_slice(&seeds), &mut answers)?;
    let mut digests = Vec::new();
    for (member, bytes) in members.iter_mut().zip(answers.bytes.chunks_exact(4 * spaces.observation)) {
        member.answer.read(bytes, spaces);
        digests.push(digest_reset(member.trail.seed, bytes));
    }
    let mut going: Vec<usize> = (0..members.len()).collect();
    for step in 0.. {
        // An episode that has ended takes no more steps, even if it went further before.
        // Nor does one whose next action has become illegal.
        going.retain(|&place| {
            let Member { trail, answer, .. } = &*members[place];
            step < trail.steps && !answer.ends_episode() && spaces.is_legal(trail.action(step), &answer.observation)
        });
        if going.is_empty() {
            break;
        }
        let sent: Vec<f32> = going.iter().flat_map(|&place| members[place].trail.action(step)).copied().collect();
        let asked: Vec<u32> = going.iter().map(|&place| instances[place]).collect();
        pool.ask(Request::Step, &asked, bytemuck::cast_slice(&sent), &mut answers)?;
        for (&place, bytes) in going.iter().zip(answers.bytes.chunks_exact(Answer::step_bytes(spaces))) {
            digests[place] = digest_step(digests[place], members[place].trail.action(step), bytes);
            members[place].answer.read(bytes, spaces);
        }
    }
    Ok(digests)
}

impl Drop for Members {
    fn drop(&mut self) {
        let mut pool = locked(&self.context.pool);
        let mut parked = Vec::new();
        for member in self.members.drain(..) {
            let Some(instance) = member.instance.filter(|_| pool.generation == self.generation) else { continue };
            match member.trail.digest.filter(|_| member.is_in_step && member.is_saved) {
                Some(digest) => parked.push(Parked { instance, digest, observation: member.answer.observation }),
                None => pool.give_back(instance),
            }
        }
        pool.park(parked);
        pool.users -= 1;
        pool.yield_if_wanted();
    }
}

impl VecEnv for PythonVecEnv {
    fn observe(&self, envs: Range<usize>, observations: &mut [f32]) -> Result<()> {
        let mut all = self.0.borrow_mut();
        if all.members[envs.clone()].iter().any(|member| !member.is_observed) {
            all.for_groups(|member| !member.is_observed, |_, _, _| Ok(()))?;
        }
        let findings = &all.context.findings;
        for (member, row) in all.members[envs].iter().zip(observations.chunks_exact_mut(findings.spaces.observation)) {
            member.answer.check_observation(&findings.name, member.trail.steps)?;
            row.copy_from_slice(&member.answer.observation);
        }
        Ok(())
    }

    fn step(&mut self, actions: &[f32], steps: &mut [Step]) -> Result<()> {
        let all = self.0.get_mut();
        check_action(&all.context.findings.name, actions, all.context.findings.spaces.action.width())?;
        all.for_groups(|member| !member.trail.is_over, |all, group, pool| all.step(group, actions, steps, pool))
    }

    fn reset(&mut self, env_index: usize, episode: Episode) -> Result<()> {
        let member = &mut self.0.get_mut().members[env_index];
        *member = Member { trail: Trail::new(episode), instance: member.instance, ..Member::default() };
        Ok(())
    }

    fn agent_rewards(&self, env_index: usize, rewards: &mut [f64]) -> Result<()> {
        let all = self.0.borrow();
        rewards.iter_mut().zip(&all.members[env_index].answer.rewards).for_each(|(to, from)| *to = *from);
        Ok(())
    }

    fn episode_return(&self, env_index: usize) -> f64 {
        self.0.borrow().members[env_index].trail.episode_return
    }

    fn episode_length(&self, env_index: usize) -> u64 {
        self.0.borrow().members[env_index].trail.steps
    }

    fn is_runaway(&self, env_index: usize) -> bool {
        self.0.borrow().is_runaway(env_index)
    }

    fn metrics(&self, env_index: usize) -> Metrics {
        let all = self.0.borrow();
        let Member { trail, report, .. } = &all.members[env_index];
        let mut metrics = report.metrics();
        metrics.insert("return".to_owned(), trail.episode_return);
        metrics.insert("length".to_owned(), trail.steps as f64);
        metrics.insert(CUT_BY_MAX_STEPS.to_owned(), all.is_cut(env_index).into());
        match (report.inner_return, &all.context.findings.description.reward_wrapper) {
            (Some(task_return), Some(_)) => {
                metrics.insert("return".to_owned(), task_return);
                metrics.insert("wrapped_return".to_owned(), trail.episode_return);
            }
            (Some(inner_return), None) => drop(metrics.insert("unwrapped_return".to_owned(), inner_return)),
            (None, _) => {}
        }
        metrics
    }

    fn render(&mut self) -> Result<Frame> {
        let mut frame = Frame::default();
        let render = |all: &mut Members, group: &[usize], pool: &mut Pool| {
            let Some(instance) = all.members[0].instance.filter(|_| group.contains(&0)) else { return Ok(()) };
            let (header, pixels) = pool.render(instance)?.split_at(12);
            let [width, height, rate]: [u32; 3] = bytemuck::pod_read_unaligned(header);
            frame = Frame { width, height, per_second: f32::from_bits(rate).into(), pixels: pixels.to_vec() };
            Ok(())
        };
        self.0.get_mut().for_groups(|_| true, render)?;
        Ok(frame)
    }

    fn save(&self, env_index: usize) -> Result<EnvSnapshot> {
        let member = &mut self.0.borrow_mut().members[env_index];
        member.is_saved = true;
        EnvSnapshot::of(&member.trail)
    }
}
