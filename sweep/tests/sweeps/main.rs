//! Whole sweeps over functions in place of training. These are one test program, so that they are linked once.

mod decisions;
mod peers;
mod simulation;
mod spaces;
