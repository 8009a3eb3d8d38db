//! The CMA-ES workload of `scripts/bench`. Prints generations a second, and the value reached from 1,000 at the start.

use rollgrid_algorithms::{Cma, CmaOptions};
use rollgrid_nn::Kernels;

const GENERATIONS: u32 = 100;

fn main() -> rollgrid_common::Result<()> {
    let (kernels, began) = (Kernels::detect()?, std::time::Instant::now());
    let options = CmaOptions { population: 64, sigma: 0.5, diagonal: false, active: true, seed: 1 };
    let mut cma = Cma::new(vec![1.0; 1000], options, kernels);
    for _ in 0..GENERATIONS {
        let fitness: Vec<f64> = (0..64).map(|member| -cma.candidate(member).map(|x| x * x).sum::<f64>()).collect();
        cma.tell(&fitness, kernels);
    }
    println!(
        "{} {}",
        f64::from(GENERATIONS) / began.elapsed().as_secs_f64(),
        cma.mean().iter().map(|x| x * x).sum::<f64>()
    );
    Ok(())
}
