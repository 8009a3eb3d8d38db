//! The libtorch back end. It runs the same programs as the native one.
//!
//! An update sends all that it needs before its first minibatch, and reads nothing back until after its last. So the
//! host never waits for the device in between.

pub(crate) mod gpus;
mod layers;
mod loss;
mod optimiser;
mod samples;
mod transfer;

use std::ops::Range;

use rollgrid_common::spec::Device;
use rollgrid_common::{Control, Error, Result};
use tch::Tensor;

use crate::adam::Adam;
use crate::backend::{Backend, SampleTable};
use crate::program::Program;
use crate::resident::{DeviceLearner, DeviceSamples};
use crate::update::{Gradient, GradientStep, UpdateLog, UpdateOp};
use loss::DeviceLoss;
use optimiser::DeviceOptimiser;
use samples::{DeviceTable, StoredRows};
use transfer::{download, upload};

/// The back end that runs on one of libtorch's devices.
pub(crate) struct Torch {
    device: tch::Device,
    _place: Option<gpus::Place>,
    losses: Vec<DeviceLoss>,
    /// This is undefined until the first load.
    weights: Tensor,
    optimisers: Vec<DeviceOptimiser>,
    stored_rows: Option<StoredRows>,
}

impl Torch {
    pub fn new(device: Device, programs: &[Program]) -> Result<Self> {
        let place = (device == Device::Cuda).then(gpus::Place::take).transpose()?;
        let device = place.as_ref().map_or(tch::Device::Cpu, gpus::Place::device);
        let losses = programs.iter().map(|program| DeviceLoss::new(program, device)).collect();
        Ok(Self { device, _place: place, losses, weights: Tensor::new(), optimisers: Vec::new(), stored_rows: None })
    }

    fn table(&self, samples: DeviceSamples<'_>) -> Result<DeviceTable> {
        match (samples, &self.stored_rows) {
            (DeviceSamples::Given(table), _) => Ok(DeviceTable::upload(table, self.device)),
            (DeviceSamples::Stored { row_indices, scales, further_fields }, Some(stored)) => {
                Ok(stored.draw(row_indices, scales, further_fields))
            }
            (DeviceSamples::Stored { .. }, None) => Err(Error::failure("the device has no rows to draw from")),
        }
    }

    /// Sends the values of every [`UpdateOp::SetWeights`] at once, in their order.
    fn upload_new_weights(&self, ops: &[UpdateOp]) -> Tensor {
        let mut all_values = Vec::new();
        for op in ops {
            if let UpdateOp::SetWeights { values, .. } = op {
                all_values.extend(values);
            }
        }
        if all_values.is_empty() { Tensor::new() } else { upload::<f32>(&all_values, self.device) }
    }
}

impl DeviceLearner for Torch {
    fn load(&mut self, weights: &[f32], optimisers: &[Adam]) {
        use_one_thread();
        self.stored_rows = None;
        self.weights = upload(weights, self.device);
        self.optimisers = optimisers.iter().map(|adam| DeviceOptimiser::upload(adam, self.device)).collect();
    }

    fn store_rows(&mut self, rows: &[f32], width: usize, capacity: usize) {
        use_one_thread();
        self.stored_rows.get_or_insert_with(|| StoredRows::new(width, capacity, self.device)).append(rows);
    }

    fn update(&mut self, samples: DeviceSamples<'_>, ops: &[UpdateOp], control: &Control) -> Result<UpdateLog> {
        use_one_thread();
        let table = self.table(samples)?;
        let new_weights = self.upload_new_weights(ops);
        let mut new_weights_used = 0;
        let mut outputs: Vec<Tensor> = Vec::new();
        for op in ops {
            control.pulse()?;
            match op {
                UpdateOp::GradientStep(step) => {
                    let loss = &self.losses[step.loss_index];
                    let gradient = loss.differentiate(&self.weights, &table, step, step.minibatch.len());
                    self.optimisers[step.loss_index].step(&self.weights, gradient.partials, gradient.totals, step);
                    outputs.extend(gradient.outputs);
                }
                UpdateOp::PolyakUpdate { online, target_start, tau } => {
                    let mut targets = part(&self.weights, *target_start..target_start + online.len());
                    drop(targets.lerp_(&part(&self.weights, online.clone()), f64::from(*tau)));
                }
                UpdateOp::SetWeights { start, values } => {
                    let source = part(&new_weights, new_weights_used..new_weights_used + values.len());
                    part(&self.weights, *start..start + values.len()).copy_(&source);
                    new_weights_used += values.len();
                }
            }
        }
        let mut log = UpdateLog::default();
        for (loss_index, optimiser) in self.optimisers.iter_mut().enumerate() {
            optimiser.record(loss_index, &mut log);
        }
        if !outputs.is_empty() {
            log.outputs = download(&Tensor::cat(&outputs, 0));
        }
        Ok(log)
    }

    fn weights(&self, range: Range<usize>) -> Vec<f32> {
        download(&part(&self.weights, range))
    }

    fn optimisers(&self) -> Vec<Adam> {
        self.optimisers.iter().map(DeviceOptimiser::download).collect()
    }
}

impl Backend for Torch {
    fn train(
        &mut self,
        weights: &mut [f32],
        optimisers: &mut [Adam],
        table: SampleTable<'_>,
        ops: &[UpdateOp],
        control: &Control,
    ) -> Result<UpdateLog> {
        self.load(weights, optimisers);
        let log = self.update(DeviceSamples::Given(table), ops, control)?;
        weights.copy_from_slice(&self.weights(0..weights.len()));
        optimisers.clone_from_slice(&self.optimisers());
        Ok(log)
    }

    fn gradient(
        &mut self,
        weights: &[f32],
        table: SampleTable<'_>,
        step: &GradientStep,
        minibatch_size: usize,
    ) -> Result<Gradient> {
        use_one_thread();
        let weights = upload(weights, self.device);
        let table = DeviceTable::upload(table, self.device);
        let gradient = self.losses[step.loss_index].differentiate(&weights, &table, step, minibatch_size);
        let outputs = gradient.outputs.as_ref().map(download).unwrap_or_default();
        Ok(Gradient { partials: download(&gradient.partials), totals: download(&gradient.totals), outputs })
    }

    fn on_device(&mut self) -> Option<&mut dyn DeviceLearner> {
        Some(self)
    }
}

/// With more threads, the order of sums would depend on the machine. A worker's slots use the other cores.
/// The setting belongs to a thread, and a learner may move from one to another.
fn use_one_thread() {
    thread_local!(static ONCE: () = tch::set_num_threads(1));
    ONCE.with(|()| {});
}

/// Gives a view of part of a vector. Writing to the view changes the vector.
fn part(vector: &Tensor, range: Range<usize>) -> Tensor {
    vector.narrow(0, range.start as i64, range.len() as i64)
}
