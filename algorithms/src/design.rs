//! An environment's design as a search sees it: each parameter as a fraction of the way between its bounds.

use rollgrid_common::{DesignParameter, Purpose, Spaces, Stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::jobs::TrialSetup;

/// Whether the design is learned, and if so, where its search starts.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DesignSearch {
    Fixed,
    FromEnv,
    FromRandom,
}

impl DesignSearch {
    /// Says what this search would need to work with `spaces`, if it cannot.
    pub fn needs(self, spaces: &Spaces) -> Option<&'static str> {
        (self != Self::Fixed && spaces.design.is_empty())
            .then_some("a design to learn, or `algorithm.design = \"fixed\"`")
    }
}

/// The design parameters that a trial learns. There are none if the design is fixed.
pub(crate) struct Design {
    parameters: Vec<DesignParameter>,
    /// The search starts from these fractions.
    pub start: Vec<f32>,
}

impl Design {
    pub fn new(search: DesignSearch, setup: &TrialSetup) -> Self {
        let parameters = if search == DesignSearch::Fixed { Vec::new() } else { setup.spaces.design.clone() };
        let mut stream = Stream::new(setup.seed, Purpose::Design, 0, 0);
        let mut start = Vec::new();
        for parameter in &parameters {
            let (low, high) = parameter.bounds;
            let fraction = match search {
                DesignSearch::FromRandom => stream.uniform(0.0, 1.0),
                _ => (parameter.value - low) / (high - low),
            };
            start.push(fraction as f32);
        }
        Self { parameters, start }
    }

    pub fn len(&self) -> usize {
        self.parameters.len()
    }

    /// Gives the distance between each parameter's bounds.
    pub fn widths(&self) -> impl Iterator<Item = f64> + Clone {
        self.parameters.iter().map(|parameter| {
            let (low, high) = parameter.bounds;
            high - low
        })
    }

    /// Turns fractions into the parameters' values. A fraction outside [0, 1] gives the nearer bound.
    pub fn values(&self, fractions: impl Iterator<Item = f32>) -> Vec<f64> {
        let value = |(parameter, fraction): (&DesignParameter, f32)| {
            let (low, high) = parameter.bounds;
            low + (high - low) * f64::from(fraction.clamp(0.0, 1.0))
        };
        self.parameters.iter().zip(fractions).map(value).collect()
    }
}
