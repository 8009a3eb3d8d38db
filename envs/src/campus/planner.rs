//! Finds the highest adjusted savings over some hours, as a quadratic programme.
//!
//! The optimum knows the future. It plans a week at a time, looking two days further, so time and memory are linear in
//! the episode. MPC plans anew in every hour, on forecasts. Converter losses are taken as they are with idle stores. The
//! plan then steers the real grid, so its savings can be reached.

use std::collections::VecDeque;

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, NonnegativeConeT};

use super::data::{HOURS_PER_WEEK, Hour};
use super::grid::{Flows, Meter};
use super::stores::{CAPACITY, Charges, STORE_COUNT, STORES};
use super::tariff::MIN_PRICE;

/// Each plan looks so many hours ahead.
const PLANNING_HOURS: usize = HOURS_PER_WEEK + 48;
/// An hour's variables are each store's charge after it, each store's power, and the import.
const VARIABLES_PER_HOUR: usize = 2 * STORE_COUNT + 1;

/// A receding-horizon controller that knows all the hours to come.
pub struct OptimalController {
    has_converter_losses: bool,
    /// The stores should have these charges after each of the next hours.
    targets: VecDeque<Charges>,
}

impl OptimalController {
    pub fn new(has_converter_losses: bool) -> Self {
        Self { has_converter_losses, targets: VecDeque::new() }
    }

    /// Writes each store's power for the first of `remaining_hours`. It must be called for each hour in turn.
    pub fn act(&mut self, remaining_hours: &[Hour], charges: Charges, action: &mut [f32]) {
        if self.targets.is_empty() {
            let hours = &remaining_hours[..remaining_hours.len().min(PLANNING_HOURS)];
            let plan = Programme::new(hours, charges, self.has_converter_losses).solve();
            self.targets = plan.unwrap_or(vec![Charges::default(); HOURS_PER_WEEK]).into();
            self.targets.truncate(HOURS_PER_WEEK);
        }
        steer(charges, self.targets.pop_front().unwrap_or_default(), action);
    }
}

/// Model predictive control writes each store's power for the first of the `expected` hours.
pub fn mpc(expected: &[Hour], charges: Charges, has_converter_losses: bool, action: &mut [f32]) {
    let plan = Programme::new(expected, charges, has_converter_losses).solve();
    steer(charges, plan.map_or(charges, |plan| plan[0]), action);
}

/// Writes the powers that bring the stores from `charges` to `targets` in an hour.
fn steer(charges: Charges, targets: Charges, action: &mut [f32]) {
    for (index, store) in STORES.iter().enumerate() {
        let change = targets[index] - charges[index] * store.retention;
        let power = (change / store.charge_per_mwh(change)).clamp(-1.0, 1.0);
        // A change within the solver's tolerance would switch an inverter on for nothing.
        action[index] = if change.abs() < 1e-4 { 0.0 } else { power as f32 };
    }
}

fn charge_variable(time: usize, store: usize) -> usize {
    VARIABLES_PER_HOUR * time + store
}

fn power_variable(time: usize, store: usize) -> usize {
    VARIABLES_PER_HOUR * time + STORE_COUNT + store
}

fn import_variable(time: usize) -> usize {
    VARIABLES_PER_HOUR * time + 2 * STORE_COUNT
}

/// A sparse matrix in coordinate form.
#[derive(Default)]
struct Triplets {
    rows: Vec<usize>,
    columns: Vec<usize>,
    values: Vec<f64>,
}

impl Triplets {
    fn push(&mut self, row: usize, column: usize, value: f64) {
        self.rows.push(row);
        self.columns.push(column);
        self.values.push(value);
    }

    fn into_matrix(self, row_count: usize, column_count: usize) -> CscMatrix {
        CscMatrix::new_from_triplets(row_count, column_count, self.rows, self.columns, self.values)
    }
}

/// One variable of a constraint, with its coefficient.
struct Term {
    coefficient: f64,
    variable: usize,
}

fn term(coefficient: f64, variable: usize) -> Term {
    Term { coefficient, variable }
}

/// The problem of minimising ½ xᵀPx + qᵀx subject to Ax ≤ b.
#[derive(Default)]
struct Programme {
    /// This is the upper triangle of P.
    quadratic_costs: Triplets,
    /// This is q.
    linear_costs: Vec<f64>,
    /// This is A.
    constraints: Triplets,
    /// This is b.
    limits: Vec<f64>,
}

impl Programme {
    fn new(hours: &[Hour], initial_charges: Charges, has_converter_losses: bool) -> Self {
        let mut programme = Self { linear_costs: vec![0.0; VARIABLES_PER_HOUR * hours.len()], ..Self::default() };
        for (time, &hour) in hours.iter().enumerate() {
            for (store, initial_charge) in initial_charges.into_iter().enumerate() {
                programme.add_store_limits(time, store, initial_charge);
                programme.add_wear_cost(time, store, initial_charge, time + 1 == hours.len());
            }
            programme.add_bill(time, Meter::new(hour, Flows::IDLE, has_converter_losses).imported, hour.price);
        }
        programme
    }

    /// Requires the sum of `terms` to be at most `limit`.
    fn constrain(&mut self, terms: &[Term], limit: f64) {
        for term in terms {
            self.constraints.push(self.limits.len(), term.variable, term.coefficient);
        }
        self.limits.push(limit);
    }

    /// Ties a store's power to its change of charge in one hour, and bounds both.
    fn add_store_limits(&mut self, time: usize, store: usize, initial_charge: f64) {
        let retention = STORES[store].retention;
        let efficiency = STORES[store].one_way_efficiency();
        let charge = charge_variable(time, store);
        let power = power_variable(time, store);
        let previous_charge = time.checked_sub(1).map(|previous| charge_variable(previous, store));
        // Power is convex in the change of charge and never pays, so it may be bounded from below by both lines.
        for gain in [efficiency, 1.0 / efficiency] {
            match previous_charge {
                None => self.constrain(&[term(1.0, charge), term(-gain, power)], retention * initial_charge),
                Some(previous) => {
                    self.constrain(&[term(1.0, charge), term(-gain, power), term(-retention, previous)], 0.0)
                }
            }
        }
        let max_discharge = 1.0 / efficiency;
        match previous_charge {
            None => self.constrain(&[term(-1.0, charge)], max_discharge - retention * initial_charge),
            Some(previous) => self.constrain(&[term(-1.0, charge), term(retention, previous)], max_discharge),
        }
        self.constrain(&[term(1.0, power)], 1.0);
        self.constrain(&[term(1.0, charge)], CAPACITY);
        self.constrain(&[term(-1.0, charge)], 0.0);
    }

    /// Adds eq. 3 for one store and hour. Each charge but the last is squared in two hours' changes.
    fn add_wear_cost(&mut self, time: usize, store: usize, initial_charge: f64, is_last_hour: bool) {
        let curvature = 2.0 * STORES[store].wear_factor();
        let charge = charge_variable(time, store);
        self.quadratic_costs.push(charge, charge, if is_last_hour { curvature } else { 2.0 * curvature });
        if time == 0 {
            self.linear_costs[charge] = -curvature * initial_charge;
        } else {
            self.quadratic_costs.push(charge_variable(time - 1, store), charge, -curvature);
        }
    }

    /// Adds one hour's bill. All power costs the export price, and what is imported costs the rest of `price` too.
    fn add_bill(&mut self, time: usize, idle_import: f64, price: f64) {
        let import = import_variable(time);
        let mut balance = Vec::new();
        for store in 0..STORE_COUNT {
            let power = power_variable(time, store);
            self.linear_costs[power] = MIN_PRICE;
            balance.push(term(1.0, power));
        }
        balance.push(term(-1.0, import));
        self.constrain(&balance, -idle_import);
        self.constrain(&[term(-1.0, import)], 0.0);
        // The small addition keeps the import bounded where the price is at its floor.
        self.linear_costs[import] = price - MIN_PRICE + 1e-3;
    }

    /// Returns the charges after each hour, unless the solver fails.
    fn solve(self) -> Option<Vec<Charges>> {
        let settings = DefaultSettings {
            verbose: false,
            tol_gap_rel: 1e-6,
            tol_feas: 1e-6,
            iterative_refinement_enable: false,
            ..DefaultSettings::default()
        };
        let Self { quadratic_costs, linear_costs, constraints, limits } = self;
        let quadratic_costs = quadratic_costs.into_matrix(linear_costs.len(), linear_costs.len());
        let constraints = constraints.into_matrix(limits.len(), linear_costs.len());
        let cones = [NonnegativeConeT(limits.len())];
        let mut solver =
            DefaultSolver::new(&quadratic_costs, &linear_costs, &constraints, &limits, &cones, settings).ok()?;
        solver.solve();
        let solution = &solver.solution.x;
        if !solution.iter().all(|value| value.is_finite()) {
            return None;
        }
        let charges_after = |time| std::array::from_fn(|store| solution[charge_variable(time, store)]);
        Some((0..solution.len() / VARIABLES_PER_HOUR).map(charges_after).collect())
    }
}
