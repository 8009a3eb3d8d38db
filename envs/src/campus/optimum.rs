//! The highest adjusted savings with everything known, as a quadratic programme.
//!
//! It is solved a week at a time, looking two days further, so that time and memory are linear in the episode. Converter
//! losses are taken as they are with idle stores. The plan then steers the real grid, so its savings can be reached.

use clarabel::algebra::CscMatrix;
use clarabel::solver::{DefaultSettings, DefaultSolver, IPSolver, NonnegativeConeT};

use super::grid::{CAPACITY, PRICES, STORES};

pub const WEEK: usize = 168;
pub const WINDOW: usize = WEEK + 48;
/// An hour's variables: each store's charge after it, each store's power, and the import.
const WIDTH: usize = 7;

/// A sparse matrix, as its entries.
#[derive(Default)]
struct Entries(Vec<usize>, Vec<usize>, Vec<f64>);

impl Entries {
    fn add(&mut self, row: usize, column: usize, value: f64) {
        self.0.push(row);
        self.1.push(column);
        self.2.push(value);
    }

    fn matrix(self, rows: usize, columns: usize) -> CscMatrix {
        CscMatrix::new_from_triplets(rows, columns, self.0, self.1, self.2)
    }
}

/// Each store's charge after each hour, given each hour's import with idle stores and its price.
pub fn plan(hours: &[(f64, f64)], first: [f64; 3]) -> Option<Vec<[f64; 3]>> {
    let count = WIDTH * hours.len();
    let (mut squares, mut costs, mut rows, mut limits) =
        (Entries::default(), vec![0.0; count], Entries::default(), Vec::new());
    let mut at_most = |terms: &[(usize, f64)], limit: f64| {
        terms.iter().for_each(|&(column, factor)| rows.add(limits.len(), column, factor));
        limits.push(limit);
    };
    for (time, &(idle, price)) in hours.iter().enumerate() {
        let (charges, powers, import) = (WIDTH * time, WIDTH * time + 3, WIDTH * time + 6);
        for (k, store) in STORES.iter().enumerate() {
            let (charge, power, wear) = (charges + k, powers + k, 2.0 * store.wear_factor());
            // Power is convex in the change of charge and never pays, so it may be bounded from below by both lines.
            for gain in [store.one_way(), 1.0 / store.one_way()] {
                match time {
                    0 => at_most(&[(charge, 1.0), (power, -gain)], store.kept * first[k]),
                    _ => at_most(&[(charge, 1.0), (power, -gain), (charge - WIDTH, -store.kept)], 0.0),
                }
            }
            let fastest = 1.0 / store.one_way();
            match time {
                0 => at_most(&[(charge, -1.0)], fastest - store.kept * first[k]),
                _ => at_most(&[(charge, -1.0), (charge - WIDTH, store.kept)], fastest),
            }
            for (column, sign, limit) in [(power, 1.0, 1.0), (charge, 1.0, CAPACITY), (charge, -1.0, 0.0)] {
                at_most(&[(column, sign)], limit);
            }
            squares.add(charge, charge, if time + 1 < hours.len() { 2.0 * wear } else { wear });
            match time {
                0 => costs[charge] = -wear * first[k],
                _ => squares.add(charge - WIDTH, charge, -wear),
            }
            costs[power] = PRICES.0;
        }
        at_most(&[(powers, 1.0), (powers + 1, 1.0), (powers + 2, 1.0), (import, -1.0)], -idle);
        at_most(&[(import, -1.0)], 0.0);
        // A trifle more keeps the import bounded where the price is at its floor.
        costs[import] = price - PRICES.0 + 1e-3;
    }
    let settings = DefaultSettings {
        verbose: false,
        tol_gap_rel: 1e-6,
        tol_feas: 1e-6,
        iterative_refinement_enable: false,
        ..DefaultSettings::default()
    };
    let (squares, rows, cones) =
        (squares.matrix(count, count), rows.matrix(limits.len(), count), [NonnegativeConeT(limits.len())]);
    let mut solver = DefaultSolver::new(&squares, &costs, &rows, &limits, &cones, settings).ok()?;
    solver.solve();
    let plan = solver.solution.x.chunks_exact(WIDTH).map(|hour| [hour[0], hour[1], hour[2]]);
    solver.solution.x.iter().all(|value| value.is_finite()).then(|| plan.collect())
}
