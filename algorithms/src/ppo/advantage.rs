//! Generalised advantage estimation (Schulman et al. 2016, eq. 16).

use super::collect::Sequel;
use super::model::Fields;

/// Fills in the advantages and value targets of one copy's consecutive samples.
pub(super) fn estimate(
    fields: &Fields,
    rows: &mut [f32],
    sequels: &[Sequel],
    reward_factor: f32,
    gamma: f32,
    lambda: f32,
) {
    let mut advantage = 0.0;
    for (row, sequel) in rows.chunks_exact_mut(fields.width).zip(sequels).rev() {
        let surprise = sequel.reward * reward_factor + gamma * sequel.next_value - row[fields.value];
        advantage = if sequel.ended_episode { surprise } else { surprise + gamma * lambda * advantage };
        (row[fields.advantage], row[fields.target]) = (advantage, advantage + row[fields.value]);
    }
}

/// The mean and the variance of one field.
pub(super) fn moments(fields: &Fields, rows: &[f32], field: usize) -> (f64, f64) {
    let values = || rows.chunks_exact(fields.width).map(|row| f64::from(row[field]));
    let count = (rows.len() / fields.width) as f64;
    let mean = values().sum::<f64>() / count;
    (mean, values().map(|value| (value - mean) * (value - mean)).sum::<f64>() / count)
}

#[cfg(test)]
mod tests {
    use rollgrid_common::{ActionSpace, Spaces};

    use super::*;

    #[test]
    fn nothing_crosses_a_reset_and_a_time_limit_still_has_a_future() {
        let fields = Fields::new(&Spaces::new(1, ActionSpace::Discrete(2)));
        // Each has its reward, value, next value and whether it is last: an episode that a time limit ends, one that
        // the task ends, and the start of a third.
        let steps = [(1.0, 2.0, 4.0, false), (1.0, 4.0, 8.0, true), (3.0, 1.0, 0.0, true), (2.0, 1.0, 6.0, false)];
        let mut rows = steps.map(|(_, value, _, _)| [0.0, 0.0, 0.0, value, 0.0, 0.0]);
        let sequels = steps.map(|(reward, _, next_value, ended_episode)| Sequel { reward, next_value, ended_episode });
        estimate(&fields, rows.as_flattened_mut(), &sequels, 2.0, 0.5, 0.5);
        assert_eq!(rows.map(|row| (row[4], row[5])), [(2.5, 4.5), (2.0, 6.0), (5.0, 6.0), (6.0, 7.0)]);
    }
}
