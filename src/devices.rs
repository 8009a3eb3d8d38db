//! The `--device` flag, and how many learners a process runs at once.

use std::str::FromStr;

use rollgrid_common::spec::Device;
use rollgrid_common::{Error, Result};

/// By default a GPU is shared by at most this many trials, whose replay buffers must all fit in its memory.
const TRIALS_PER_GPU: u32 = 4;

/// A kind of device, and perhaps one GPU of that kind.
#[derive(Clone, Copy)]
pub struct DeviceChoice {
    pub kind: Device,
    pub gpu: Option<usize>,
}

impl FromStr for DeviceChoice {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let choice = match name.strip_prefix("cuda:") {
            Some(number) => number.parse().ok().map(|number| Self { kind: Device::Cuda, gpu: Some(number) }),
            None => name.parse().ok().map(|kind| Self { kind, gpu: None }),
        };
        choice.ok_or_else(|| Error::input("a device must be `cpu`, `cuda` for all GPUs, or a GPU such as `cuda:0`"))
    }
}

/// Gives the default number of slots for learners on `device`. Each keeps one of `cores` busy with libtorch's calls.
pub fn slots_for(device: Option<Device>, cores: u32) -> u32 {
    match device {
        Some(Device::Cuda) => slots_for_gpus(rollgrid_nn::gpu_count() as u32, cores),
        _ => cores,
    }
}

fn slots_for_gpus(gpus: u32, cores: u32) -> u32 {
    cores.clamp(gpus, TRIALS_PER_GPU * gpus).max(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_gpu_gets_a_slot_and_spare_cores_share_them() {
        assert_eq!(slots_for_gpus(8, 2), 8);
        assert_eq!(slots_for_gpus(2, 6), 6);
        assert_eq!(slots_for_gpus(2, 64), 8);
    }
}
