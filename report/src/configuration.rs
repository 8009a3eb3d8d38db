//! One configuration of a run, and what can be read from its trials.

use std::collections::BTreeSet;

use rollgrid_common::sweep::{Params, Sweep};
use rollgrid_common::text::rounded;
use rollgrid_proto::{State, TrialStatus};
use rollgrid_sweep::Score;
use serde_json::Value;

/// One choice of the swept settings, with its trials.
pub struct Configuration<'a> {
    pub number: u32,
    /// Ranks count from 1. Only a configuration of which every seed succeeded has one, unless a run ends without any
    /// such. Then the others are ranked by the seeds that did succeed.
    pub rank: Option<usize>,
    pub state: State,
    /// There is one trial for each seed on each task, and always at least one. If any of a ranked
    /// configuration has failed, those come last.
    pub trials: Vec<&'a TrialStatus>,
    /// These trials score a sweep's winner again, on fresh seeds.
    pub confirmations: Vec<&'a TrialStatus>,
    /// These are its trials' normalised validation scores in the latest stage that any has reached. A configuration
    /// that has failed and has no rank has none.
    pub validation: Vec<f64>,
}

/// One of a configuration's swept settings, as it is shown to people.
pub struct SweptSetting {
    pub key: String,
    pub value: String,
}

/// Writes a setting's value briefly.
pub(crate) fn format_value(value: &Value) -> String {
    match value {
        Value::Number(number) if number.is_f64() => rounded(number.as_f64().unwrap_or_default()),
        _ => value.to_string().trim_matches('"').to_owned(),
    }
}

/// Gives a trial's swept settings, by dotted key.
pub fn params(trial: &TrialStatus) -> Params {
    serde_json::from_str(&trial.params_json).unwrap_or_default()
}

/// Collects one metric of the evaluation episodes from those trials that have it.
pub(crate) fn metric_values(trials: &[&TrialStatus], name: &str) -> Vec<f64> {
    trials.iter().filter_map(|trial| trial.metrics.get(name).copied()).collect()
}

impl<'a> Configuration<'a> {
    pub fn variant(&self) -> Option<&str> {
        self.trials[0].variant.as_deref()
    }

    /// Lists its swept settings. Their keys lose the `algorithm.` that most of them start with.
    pub fn settings(&self) -> Vec<SweptSetting> {
        let mut settings = Vec::new();
        for (key, value) in params(self.trials[0]) {
            let short_key = key.strip_prefix("algorithm.").filter(|&rest| rest != "id").unwrap_or(&key);
            settings.push(SweptSetting { key: short_key.to_owned(), value: format_value(&value) });
        }
        settings
    }

    /// Names it by its number and its variant, as in `#3 ppo`.
    pub fn label(&self) -> String {
        format!("#{} {}", self.number, self.variant().unwrap_or_default()).trim_end().to_owned()
    }

    /// Tells whether it has been scored again on fresh seeds, and all of those succeeded.
    pub(crate) fn is_confirmed(&self) -> bool {
        !self.confirmations.is_empty() && self.confirmations.iter().all(|trial| trial.state() == State::Succeeded)
    }

    /// Gives its fresh seeds if it is confirmed, since those had no part in its being chosen, and otherwise its own.
    pub(crate) fn final_trials(&self) -> &[&'a TrialStatus] {
        if self.is_confirmed() { &self.confirmations } else { &self.trials }
    }

    /// Gives its first trial on each task.
    pub fn first_trials(&self) -> Vec<&'a TrialStatus> {
        let mut seen_tasks = BTreeSet::new();
        self.trials.iter().copied().filter(|trial| seen_tasks.insert(&trial.task)).collect()
    }
}

/// Gives the values that `value_of` finds in `trials`, each with its task.
pub(crate) fn scores_of(
    sweep: &Sweep,
    trials: &[&TrialStatus],
    value_of: impl Fn(&TrialStatus) -> Option<f64>,
) -> Vec<Score> {
    trials.iter().filter_map(|trial| Some(Score::new(sweep, trial.task.as_deref(), value_of(trial)?))).collect()
}
