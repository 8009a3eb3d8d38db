//! Compares configurations that have several objectives. More is better in each.

use rollgrid_common::Stream;

use crate::statistics;

/// Besides its worst objective, a configuration's sum over all counts this much, as in ParEGO (Knowles 2006).
const AUGMENTATION: f64 = 0.05;

/// Says whether `first` is at least as good as `second` in every objective, and better in one.
fn dominates(first: &[f64], second: &[f64]) -> bool {
    first != second && first.iter().zip(second).all(|(first, second)| first >= second)
}

/// Gives the indices of the points that no other dominates, in their order.
pub fn pareto_front(points: &[Vec<f64>]) -> Vec<usize> {
    let mut front: Vec<usize> = Vec::new();
    for (index, point) in points.iter().enumerate() {
        if !front.iter().any(|&member| dominates(&points[member], point)) {
            front.retain(|&member| !dominates(point, &points[member]));
            front.push(index);
        }
    }
    front
}

/// Turns the objectives into one score for each configuration, by a Chebyshev distance with random weights.
///
/// Each draw of the weights favours another part of the Pareto front. The distance is taken between ranks, so that no
/// objective's unit or outliers matter. `by_objective` has a value for each configuration in each objective.
pub(crate) fn scalarise(by_objective: &[Vec<f64>], stream: &mut Stream) -> Vec<f64> {
    let count = by_objective.first().map_or(0, Vec::len);
    let mut worst = vec![0.0f64; count];
    let mut sums = vec![0.0; count];
    for values in by_objective {
        // Exponential draws are, up to their sum, uniform over all sets of weights.
        let weight = -libm::log(stream.uniform(f64::EPSILON, 1.0));
        for (index, rank) in statistics::ranks(values).into_iter().enumerate() {
            let shortfall = weight * (count as f64 - 1.0 - rank);
            worst[index] = worst[index].max(shortfall);
            sums[index] += shortfall;
        }
    }
    worst.iter().zip(sums).map(|(worst, sum)| -(worst + AUGMENTATION * sum)).collect()
}
