//! The trade-offs of a sweep that has several objectives, and the section that shows its Pareto front.

use maud::{Markup, html};
use rollgrid_common::sweep::{Goal, Objective};
use rollgrid_common::text::rounded;
use rollgrid_proto::TrialStatus;
use rollgrid_sweep::{Scale, pareto_front};

use crate::axis::{self, Axis};
use crate::chart::{Chart, Point};
use crate::configuration::{Configuration, scores_of};
use crate::layout::ROWS;
use crate::leaderboard::setting_labels;
use crate::results::Results;

/// A chart shows the whole front, and this many of the other configurations at most.
const MAX_DOMINATED_DOTS: usize = 1000;

/// How a ranked configuration does in each of the sweep's objectives. With several tasks, the values are normalised.
pub struct TradeOff<'r, 'a> {
    pub configuration: &'r Configuration<'a>,
    pub validation: Vec<f64>,
    pub evaluation: Vec<Option<f64>>,
    /// This is set unless another is as good in every objective, and better in one, on the validation episodes.
    pub is_on_front: bool,
}

impl<'a> Results<'a> {
    /// Lists the ranked configurations with their objectives, in the order of the leaderboard. It is empty unless the
    /// sweep has several objectives.
    pub fn trade_offs(&self) -> Vec<TradeOff<'_, 'a>> {
        let ranked = self.configurations.iter().filter(|it| it.rank.is_some() && !it.trials[0].objectives.is_empty());
        let mut trade_offs: Vec<_> = ranked
            .map(|configuration| TradeOff { configuration, validation: vec![], evaluation: vec![], is_on_front: false })
            .collect();
        let mut merits = vec![Vec::new(); trade_offs.len()];
        for (index, Objective { metric, .. }) in self.sweep.objectives().iter().enumerate() {
            let validated = |trial: &TrialStatus| trial.objectives.get(metric).copied();
            let evaluated = |trial: &TrialStatus| trial.metrics.get(metric).copied();
            let groups: Vec<_> =
                trade_offs.iter().map(|it| scores_of(&self.sweep, &it.configuration.trials, validated)).collect();
            let scale = Scale::of_objective(&self.sweep, index).fitted(groups.iter().flatten());
            for ((trade_off, scores), merits) in trade_offs.iter_mut().zip(&groups).zip(&mut merits) {
                let merit = scale.merit(scores);
                merits.push(merit);
                trade_off.validation.push(scale.goal().orient(merit));
                let scores = scores_of(&self.sweep, &trade_off.configuration.trials, evaluated);
                trade_off.evaluation.push((!scores.is_empty()).then(|| scale.goal().orient(scale.merit(&scores))));
            }
        }
        for index in pareto_front(&merits) {
            trade_offs[index].is_on_front = true;
        }
        trade_offs
    }

    /// Names an objective with its direction, as in `cost ↓`.
    fn objective_title(&self, objective: &Objective) -> String {
        match objective.goal {
            _ if self.has_tasks() => format!("normalised {} ↑", objective.metric),
            Goal::Max => format!("{} ↑", objective.metric),
            Goal::Min => format!("{} ↓", objective.metric),
        }
    }
}

/// Plots the objective with the index `up` against the one with the index `across`.
fn scatter_plot(results: &Results<'_>, trade_offs: &[TradeOff<'_, '_>], up: usize, across: usize) -> Markup {
    let point = |trade_off: &TradeOff<'_, '_>| Point { x: trade_off.validation[across], y: trade_off.validation[up] };
    let axis = |index: usize| Axis::fit(trade_offs.iter().map(|it| it.validation[index]), axis::Scale::Linear, 0.06);
    let mut chart = Chart::new(axis(across), axis(up));
    chart.add_dots("plain", trade_offs.iter().filter(|it| !it.is_on_front).take(MAX_DOMINATED_DOTS).map(point));
    let mut front: Vec<Point> = trade_offs.iter().filter(|it| it.is_on_front).map(point).collect();
    front.sort_by(|a, b| a.x.total_cmp(&b.x));
    let objectives = results.sweep.objectives();
    // Seen along two of more objectives, the front is no curve.
    if objectives.len() == 2 {
        chart.add_line("c1 thin", front.iter().copied());
    }
    chart.add_dots("c1 strong", front);
    chart.add_to_legend("c1", "front".to_owned());
    let subtitle = format!("against {}", results.objective_title(&objectives[across]));
    chart.draw(&results.objective_title(&objectives[up]), &subtitle, 220)
}

pub(crate) fn pareto_section(results: &Results<'_>) -> Markup {
    let trade_offs = results.trade_offs();
    if trade_offs.is_empty() {
        return html! {};
    }
    let objectives = results.sweep.objectives();
    let front: Vec<_> = trade_offs.iter().filter(|trade_off| trade_off.is_on_front).collect();
    html! {
        section #pareto {
            h2 { "Pareto front" }
            p.muted {
                "No configuration beats one of these in an objective without losing in another. The figures are of the "
                "validation episodes, with those of the evaluation episodes in small print."
            }
            div class=[(objectives.len() > 2).then_some("multiples")] {
                @for up in 0..objectives.len() { @for across in up + 1..objectives.len() {
                    (scatter_plot(results, &trade_offs, up, across))
                } }
            }
            .scroll { table {
                thead { tr {
                    th { "Configuration" }
                    @for objective in objectives { th.number { (results.objective_title(objective)) } }
                } }
                tbody { @for trade_off in front.iter().take(ROWS) { tr {
                    td { b { (trade_off.configuration.label()) } " " (setting_labels(trade_off.configuration)) }
                    @for (&validation, evaluation) in trade_off.validation.iter().zip(&trade_off.evaluation) {
                        td.number { (rounded(validation)) small { (evaluation.map(rounded).unwrap_or_default()) } }
                    }
                } } }
            } }
            @if front.len() > ROWS { p.muted { "configurations.csv marks all " (front.len()) "." } }
        }
    }
}
