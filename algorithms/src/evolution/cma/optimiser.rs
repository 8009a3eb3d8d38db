//! CMA-ES as a maximiser that is asked and told. Equation numbers are those of Hansen's tutorial (2016).
//!
//! It samples through a Cholesky factor of the covariance, not its eigenvectors (Krause et al. 2016). That adapts as
//! well at a tenth of the cost, and fails outright on a matrix that is not positive definite. The diagonal form is that
//! of Ros and Hansen (2008).

use std::collections::VecDeque;

use rollgrid_common::{Purpose, Stream};
use rollgrid_nn::Kernels;
use serde::{Deserialize, Serialize};

use super::matrix::Matrix;
use crate::evolution::ranking;

const TOL_FUN: f64 = 1e-12;
const TOL_X: f64 = 1e-12;
const TOL_X_UP: f64 = 1e8;
/// On the ratio of the factor's diagonal, so about 10¹⁶ on the covariance's condition.
const MAX_AXIS_RATIO: f64 = 1e8;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct CmaOptions {
    pub population: usize,
    pub sigma: f64,
    pub diagonal: bool,
    /// Whether the worst candidates shrink the covariance in their directions.
    pub active: bool,
    pub seed: u64,
}

/// The constants that follow from the dimension and the population (table 1).
#[derive(Serialize, Deserialize)]
struct Rates {
    /// By rank. Those of the better half are positive and sum to 1.
    weights: Vec<f64>,
    effective: f64,
    c_sigma: f64,
    damping: f64,
    c_path: f64,
    c_one: f64,
    c_mu: f64,
}

#[derive(Serialize, Deserialize)]
enum Covariance {
    /// With the factor that samples are drawn through, which is renewed every few generations.
    Full {
        matrix: Matrix,
        factor: Matrix,
    },
    Diagonal(Vec<f64>),
}

#[derive(Serialize, Deserialize)]
pub struct Cma {
    options: CmaOptions,
    rates: Rates,
    mean: Vec<f64>,
    sigma: f64,
    covariance: Covariance,
    sigma_path: Vec<f64>,
    covariance_path: Vec<f64>,
    generation: u64,
    /// The present generation: standard normal rows, and the same shaped by the covariance (eqs. 38 and 39).
    draws: Matrix,
    steps: Matrix,
    /// The best fitness of each recent generation.
    bests: VecDeque<f64>,
}

impl Rates {
    fn new(n: f64, options: &CmaOptions) -> Self {
        let count = options.population;
        let raw: Vec<f64> = (1..=count).map(|rank| libm::log((count as f64 + 1.0) / 2.0 / rank as f64)).collect();
        let (better, worse) = raw.split_at(count / 2);
        let sum = |weights: &[f64]| weights.iter().sum::<f64>();
        let size =
            |weights: &[f64]| sum(weights) * sum(weights) / weights.iter().map(|weight| weight * weight).sum::<f64>();
        let effective = size(better);
        // A diagonal has n numbers to learn, not n², and can learn them that much faster.
        let haste = if options.diagonal { (n + 2.0) / 3.0 } else { 1.0 };
        let c_one = haste * 2.0 / ((n + 1.3) * (n + 1.3) + effective);
        let c_mu = (haste * 2.0 * (0.25 + effective - 2.0 + 1.0 / effective) / ((n + 2.0) * (n + 2.0) + effective))
            .min(1.0 - c_one);
        // Eqs. 50 to 53. In the diagonal form each entry stays positive by its own clamp, so the last bound is not needed.
        let definite = if options.diagonal { f64::INFINITY } else { (1.0 - c_one - c_mu) / (n * c_mu) };
        let negative = (1.0 + c_one / c_mu).min(1.0 + 2.0 * size(worse) / (effective + 2.0)).min(definite);
        let negative = if options.active { negative / sum(worse).abs() } else { 0.0 };
        let c_sigma = (effective + 2.0) / (n + effective + 3.0);
        Self {
            weights: better
                .iter()
                .map(|weight| weight / sum(better))
                .chain(worse.iter().map(|weight| weight * negative))
                .collect(),
            damping: 1.0 + 2.0 * (((effective - 1.0) / (n + 1.0)).sqrt() - 1.0).max(0.0) + c_sigma,
            c_path: (4.0 + effective / n) / (n + 4.0 + 2.0 * effective / n),
            effective,
            c_sigma,
            c_one,
            c_mu,
        }
    }
}

fn squared_length(vector: &[f64]) -> f64 {
    vector.iter().map(|value| value * value).sum()
}

impl Cma {
    /// Eq. 48.
    pub fn default_population(dimension: usize) -> usize {
        4 + (3.0 * libm::log(dimension as f64)) as usize
    }

    pub fn new(mean: Vec<f64>, options: CmaOptions, kernels: Kernels) -> Self {
        let n = mean.len();
        let covariance = match options.diagonal {
            true => Covariance::Diagonal(vec![1.0; n]),
            false => Covariance::Full { matrix: Matrix::identity(n), factor: Matrix::identity(n) },
        };
        let mut this = Self {
            rates: Rates::new(n as f64, &options),
            sigma: options.sigma,
            sigma_path: vec![0.0; n],
            covariance_path: vec![0.0; n],
            generation: 0,
            draws: Matrix::zeros(options.population, n),
            steps: Matrix::zeros(options.population, n),
            bests: VecDeque::new(),
            options,
            mean,
            covariance,
        };
        this.sample(kernels);
        this
    }

    pub fn options(&self) -> CmaOptions {
        self.options
    }

    pub fn mean(&self) -> &[f64] {
        &self.mean
    }

    pub fn sigma(&self) -> f64 {
        self.sigma
    }

    /// A member of the present generation (eq. 40).
    pub fn candidate(&self, member: usize) -> impl Iterator<Item = f64> {
        self.mean.iter().zip(self.steps.row(member)).map(|(mean, step)| mean + self.sigma * step)
    }

    /// A lower bound on the ratio of the distribution's longest axis to its shortest.
    pub fn axis_ratio(&self) -> f64 {
        let axes = (0..self.mean.len()).map(|k| match &self.covariance {
            Covariance::Full { factor, .. } => factor.row(k)[k],
            Covariance::Diagonal(variances) => variances[k].sqrt(),
        });
        axes.clone().fold(0.0, f64::max) / axes.fold(f64::INFINITY, f64::min)
    }

    fn sample(&mut self, kernels: Kernels) {
        let (n, count) = (self.mean.len(), self.options.population);
        let (mut stream, mut noise) =
            (Stream::new(self.options.seed, Purpose::Candidates, self.generation, 0), vec![0.0; n]);
        for member in 0..count {
            stream.fill_normal(&mut noise);
            self.draws.row_mut(member).iter_mut().zip(&noise).for_each(|(draw, &noise)| *draw = noise.into());
        }
        match &self.covariance {
            Covariance::Full { factor, .. } => self.steps = self.draws.times_upper(count, factor, kernels),
            Covariance::Diagonal(variances) => {
                let deviations: Vec<f64> = variances.iter().map(|variance| variance.sqrt()).collect();
                for member in 0..count {
                    let shaped =
                        self.draws.row(member).iter().zip(&deviations).map(|(draw, deviation)| draw * deviation);
                    self.steps.row_mut(member).iter_mut().zip(shaped).for_each(|(step, shaped)| *step = shaped);
                }
            }
        }
    }

    /// Takes each member's finite fitness, and draws the next generation unless it gives a reason to stop.
    pub fn tell(&mut self, fitness: &[f64], kernels: Kernels) -> Option<&'static str> {
        let (order, n) = (ranking(fitness), self.mean.len() as f64);
        let Rates { effective, c_sigma, c_path, damping, .. } = self.rates;
        self.generation += 1;

        // Eqs. 41 to 45.
        let (step, draw) = (self.recombine(&self.steps, &order), self.recombine(&self.draws, &order));
        self.mean.iter_mut().zip(&step).for_each(|(mean, step)| *mean += self.sigma * step);
        let extend = |path: &mut [f64], rate: f64, gate: f64, by: &[f64]| {
            let gain = gate * (rate * (2.0 - rate) * effective).sqrt();
            path.iter_mut().zip(by).for_each(|(path, by)| *path = (1.0 - rate) * *path + gain * by);
        };
        extend(&mut self.sigma_path, c_sigma, 1.0, &draw);
        let length =
            squared_length(&self.sigma_path).sqrt() / (n.sqrt() * (1.0 - 1.0 / (4.0 * n) + 1.0 / (21.0 * n * n)));
        let is_steady =
            length / (1.0 - libm::pow(1.0 - c_sigma, 2.0 * self.generation as f64)).sqrt() < 1.4 + 2.0 / (n + 1.0);
        extend(&mut self.covariance_path, c_path, f64::from(is_steady), &step);
        self.sigma *= libm::exp((c_sigma / damping * (length - 1.0)).min(1.0));

        let stop = match self.adapt_covariance(&order, is_steady, kernels) {
            true => self.stop_reason(fitness[order[0]], fitness[order[order.len() - 1]]),
            false => Some("not_positive_definite"),
        };
        if stop.is_none() {
            self.sample(kernels);
        }
        stop
    }

    /// The weighted mean of the better half's rows.
    fn recombine(&self, rows: &Matrix, order: &[usize]) -> Vec<f64> {
        let mut sum = vec![0.0; self.mean.len()];
        for (&member, weight) in order[..order.len() / 2].iter().zip(&self.rates.weights) {
            sum.iter_mut().zip(rows.row(member)).for_each(|(sum, value)| *sum += weight * value);
        }
        sum
    }

    /// Eqs. 46 and 47, with the rank-one update as one more row of the rank-μ update. Says whether all is still well.
    fn adapt_covariance(&mut self, order: &[usize], is_steady: bool, kernels: Kernels) -> bool {
        let (n, Rates { weights, c_path, c_one, c_mu, .. }) = (self.mean.len(), &self.rates);
        let keep =
            1.0 + c_one * f64::from(!is_steady) * c_path * (2.0 - c_path) - c_one - c_mu * weights.iter().sum::<f64>();
        let members = order.iter().zip(weights).filter(|(_, weight)| **weight != 0.0).map(|(&member, &weight)| {
            let scale = if weight < 0.0 { n as f64 / squared_length(self.draws.row(member)) } else { 1.0 };
            (&self.steps.row(member)[..n], c_mu * weight * scale)
        });
        let rows: Vec<(&[f64], f64)> = members.chain([(&self.covariance_path[..], *c_one)]).collect();
        match &mut self.covariance {
            Covariance::Diagonal(variances) => {
                let mut sums: Vec<f64> = variances.iter().map(|variance| keep * variance).collect();
                for (row, weight) in rows {
                    sums.iter_mut().zip(row).for_each(|(sum, value)| *sum += weight * value * value);
                }
                variances.iter_mut().zip(sums).for_each(|(variance, sum)| *variance = sum.max(0.34 * *variance));
                variances.iter().all(|variance| variance.is_normal())
            }
            Covariance::Full { matrix, factor } => {
                let (mut plain, mut weighted) = (Matrix::zeros(rows.len(), n), Matrix::zeros(rows.len(), n));
                for (index, (row, weight)) in rows.iter().enumerate() {
                    plain.row_mut(index)[..n].copy_from_slice(row);
                    weighted.row_mut(index).iter_mut().zip(*row).for_each(|(to, value)| *to = weight * value);
                }
                matrix.update_upper(keep, &plain, &weighted, rows.len(), kernels);
                // Appendix B.2: the matrix changes too slowly for its factor to need renewing more often.
                let interval = (1.0 / (10.0 * n as f64 * (c_one + c_mu))).ceil() as u64;
                !self.generation.is_multiple_of(interval) || matrix.factorise(n, factor, kernels)
            }
        }
    }

    /// Appendix B.3.
    fn stop_reason(&mut self, best: f64, worst: f64) -> Option<&'static str> {
        let n = self.mean.len();
        let memory = 10 + (30 * n).div_ceil(self.options.population).min(200);
        self.bests.push_back(best);
        self.bests.drain(..self.bests.len().saturating_sub(memory));
        let range = self.bests.iter().copied().fold(worst, f64::max) - self.bests.iter().copied().fold(worst, f64::min);
        let deviations = (0..n).map(|k| match &self.covariance {
            Covariance::Full { matrix, .. } => self.sigma * matrix.row(k)[k].sqrt(),
            Covariance::Diagonal(variances) => self.sigma * variances[k].sqrt(),
        });
        let widest = deviations.clone().fold(0.0, f64::max) / self.options.sigma;
        let reasons = [
            ("tol_fun", self.bests.len() == memory && range < TOL_FUN),
            ("tol_x", widest < TOL_X),
            ("tol_x_up", widest > TOL_X_UP),
            ("condition", self.axis_ratio() > MAX_AXIS_RATIO),
            ("no_effect", self.mean.iter().zip(deviations).any(|(mean, deviation)| mean + 0.2 * deviation == *mean)),
        ];
        reasons.into_iter().find(|&(_, holds)| holds).map(|(reason, _)| reason)
    }
}
