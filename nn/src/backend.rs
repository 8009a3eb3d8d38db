//! The interface of a back end, which differentiates losses and updates weights, and the native back end.

use rollgrid_common::{Control, Result};

use crate::adam::Adam;
use crate::interpreter::ParallelInterpreter;
use crate::kernels::{Kernels, with_helpers};
use crate::program::Program;
use crate::resident::DeviceLearner;
use crate::samples::Samples;
use crate::update::{Gradient, GradientStep, UpdateLog, UpdateOp};

/// Each thread must have this many multiplications in a step's forward pass, or handing over costs what it gains.
const MIN_STEP_WORK_PER_THREAD: usize = 4 << 20;
/// All steps together must have this many for each thread, or starting it does.
const MIN_WORK_PER_THREAD: usize = 32 << 20;
/// Each thread must also have this many of a minibatch's samples.
const MIN_SAMPLES_PER_THREAD: usize = 32;

/// The samples that minibatches are taken from.
#[derive(Clone, Copy)]
pub struct SampleTable<'a> {
    /// Each sample is a row of `width` numbers.
    pub rows: &'a [f32],
    pub width: usize,
    /// These are the indices of the rows, in the order in which they are learned from. A row may appear many times.
    pub order: &'a [u32],
}

/// Runs a fixed list of loss programs. Nothing that its two calls compute lasts from one to the next.
pub trait Backend: Send {
    /// Applies all of `ops` in order.
    fn train(
        &mut self,
        weights: &mut [f32],
        optimisers: &mut [Adam],
        table: SampleTable<'_>,
        ops: &[UpdateOp],
        control: &Control,
    ) -> Result<UpdateLog>;

    /// Gives the part that the samples of `step` contribute to the mean gradient of `minibatch_size` samples.
    fn gradient(
        &mut self,
        weights: &[f32],
        table: SampleTable<'_>,
        step: &GradientStep,
        minibatch_size: usize,
    ) -> Result<Gradient>;

    /// Gives the same back end as one that keeps its state, if it has a device. [`Backend::train`] replaces that state.
    fn on_device(&mut self) -> Option<&mut dyn DeviceLearner> {
        None
    }
}

/// The back end that runs on our own CPU kernels.
pub(crate) struct Native {
    kernels: Kernels,
    /// There is one for each loss.
    interpreters: Vec<ParallelInterpreter>,
    /// The latest gradient is kept here, so that a step allocates nothing.
    gradient: Gradient,
}

impl Native {
    pub fn new(kernels: Kernels, programs: &[Program]) -> Self {
        let interpreters = programs.iter().map(|program| ParallelInterpreter::new(program.clone(), kernels)).collect();
        Self { kernels, interpreters, gradient: Gradient::default() }
    }

    /// Says how many more threads could make `ops` faster.
    fn useful_helpers(&self, ops: &[UpdateOp]) -> usize {
        let is_divisible = |step: &&GradientStep| self.interpreters[step.loss_index].is_divisible();
        let steps = || ops.iter().filter_map(UpdateOp::gradient_step).filter(is_divisible);
        let work =
            |step: &GradientStep| self.interpreters[step.loss_index].program().multiplications() * step.minibatch.len();
        let threads_for = |step: &GradientStep| {
            (work(step) / MIN_STEP_WORK_PER_THREAD).min(step.minibatch.len() / MIN_SAMPLES_PER_THREAD)
        };
        let threads = steps().map(threads_for).max().unwrap_or(0);
        threads.min(steps().map(work).sum::<usize>() / MIN_WORK_PER_THREAD).saturating_sub(1)
    }

    /// Leaves the result of [`Backend::gradient`] in `self.gradient`.
    fn differentiate(&mut self, weights: &[f32], table: SampleTable<'_>, step: &GradientStep, minibatch_size: usize) {
        let interpreter = &mut self.interpreters[step.loss_index];
        let gradient = &mut self.gradient;
        let minibatch = &table.order[step.minibatch.clone()];
        let samples = Samples::new(table.rows, table.width).choose(minibatch).scalars(&step.scalars);
        let size = minibatch_size as f32;
        interpreter.backward(weights, samples, 1.0 / size, gradient);
        gradient.totals.iter_mut().for_each(|total| *total /= size);
    }
}

impl Backend for Native {
    fn train(
        &mut self,
        weights: &mut [f32],
        optimisers: &mut [Adam],
        table: SampleTable<'_>,
        ops: &[UpdateOp],
        control: &Control,
    ) -> Result<UpdateLog> {
        with_helpers(control.borrow_slots(self.useful_helpers(ops)), || {
            let mut log = UpdateLog::default();
            for op in ops {
                control.pulse()?;
                if let UpdateOp::GradientStep(step) = op {
                    self.differentiate(weights, table, step, step.minibatch.len());
                }
                op.apply(self.kernels, weights, optimisers, &mut self.gradient, &mut log);
            }
            Ok(log)
        })
    }

    fn gradient(
        &mut self,
        weights: &[f32],
        table: SampleTable<'_>,
        step: &GradientStep,
        minibatch_size: usize,
    ) -> Result<Gradient> {
        self.differentiate(weights, table, step, minibatch_size);
        Ok(self.gradient.clone())
    }
}
