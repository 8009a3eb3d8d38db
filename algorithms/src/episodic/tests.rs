//! Checks DESGA's gradient by the design against finite differences of the return.

use rollgrid_common::spec::Files;
use rollgrid_common::{Control, settings};
use rollgrid_nn::Kernels;
use serde_json::{Value, json};

use super::desga::Desga;
use super::method::EpisodicMethod;
use super::training::{Episodic, State};
use crate::algorithm::Algorithm;
use crate::jobs::TrialSetup;
use crate::learner::{Output, Phase};
use crate::{Progress, Registry};

const EPISODES: usize = 60_000;

/// What one iteration of many episodes found.
struct Measurement {
    mean_return: f64,
    /// This is DESGA's estimate of the mean return's gradient by the design's weights.
    gradient: Vec<f64>,
}

/// Runs an iteration up to its gradient, with the weight of one design parameter moved by `shift`.
fn measure(env: &Value, parameter: usize, shift: f32) -> Measurement {
    let registry = Registry::default();
    // With two shards, the learner's jobs give their gradients back instead of applying them.
    let algorithm =
        json!({ "id": "desga", "hidden": [], "design": "from_env", "episodes": EPISODES, "gradient_shards": 2 });
    let spec = crate::RecipeMaker::new(&registry)
        .resolve(json!({ "env": env, "algorithm": algorithm }).as_object().unwrap())
        .unwrap();
    let env = registry.env(&spec, &Files::default()).unwrap();
    let setup = TrialSetup { seed: 1, spaces: env.spaces(), kernels: Kernels::available()[0] };
    let desga = Episodic::<Desga>::new(settings::parse("", &spec.algorithm.settings).unwrap(), setup).unwrap();
    let model = &desga.method.model;
    let progress = Progress::default();
    let run_round = |state: &State| {
        let jobs = desga.ask(state, &progress, 1).jobs.into_iter();
        jobs.map(|job| desga.run(job, &*env, &mut desga.scratch(), &Control::default()).unwrap()).collect::<Vec<_>>()
    };

    let mut state = desga.start(&*env).unwrap();
    let weights = state.learner.weights.make_mut();
    // Larger weights make the policy heed its observations, so that the design acts through it too.
    for weight in &mut weights[model.policy.range()] {
        *weight *= 15.0;
    }
    // Without a push, the spring's disturbance can be so narrow that no number of episodes tames the estimate.
    if model.distribution.is_discrete {
        let no_push_bias = model.policy.range().end - 3;
        weights[no_push_bias] = -50.0;
    }
    weights[model.design_weights.start + parameter] += shift;

    let collected = run_round(&state);
    let Phase::Collect(trajectories) = &collected[0] else { panic!("an iteration starts by playing episodes") };
    let mean_return = trajectories.iter().map(|trajectory| trajectory.episode_return).sum::<f64>() / EPISODES as f64;
    let rows = trajectories.iter().flat_map(|trajectory| trajectory.rows.chunks(desga.method.row_width()));
    let total_reward_size: f64 = rows.map(|row| f64::from(row[model.fields.reward_then_advantage].abs())).sum();
    desga.tell(&mut state, &progress, collected).unwrap();

    // The loss is negated, scaled and averaged over steps, all of which is undone here.
    let mut gradient = vec![0.0; model.design_weights.len()];
    for output in Phase::learned(run_round(&state)).unwrap() {
        let Output::Gradient(shard) = output else { panic!("a shard's job gives a gradient") };
        for (sum, &partial) in gradient.iter_mut().zip(&shard.partials[model.design_weights.clone()]) {
            *sum -= f64::from(partial) * total_reward_size / EPISODES as f64;
        }
    }
    Measurement { mean_return, gradient }
}

/// Checks the partial derivatives by the first `parameter_count` design parameters of an environment.
fn check_gradient(env: &Value, parameter_count: usize) {
    let gradient = measure(env, 0, 0.0).gradient;
    for (parameter, partial) in gradient.into_iter().enumerate().take(parameter_count) {
        let above = measure(env, parameter, 0.01).mean_return;
        let below = measure(env, parameter, -0.01).mean_return;
        let finite_difference = (above - below) / 0.02;
        let relative_error = (partial / finite_difference - 1.0).abs();
        assert!(relative_error < 0.1, "{env} {parameter}: {partial} against {finite_difference}");
    }
}

#[test]
fn the_designs_gradient_matches_finite_differences_of_the_return() {
    // Near the ideal design, all of the spring's gradient by ω comes through the states.
    let spring = json!({ "id": "mass-spring-damper", "max_steps": 10, "zeta": 0.8, "phi": [1.5, 0.7, -0.3] });
    check_gradient(&spring, 3);
    let microgrid = json!({ "id": "offgrid-microgrid", "max_steps": 14, "battery": 30, "pv": 100, "efficiency": 0.9 });
    check_gradient(&microgrid, 2);
}
