//! Chooses the back end for a device, and tells of the devices of this process.

use rollgrid_common::Result;
use rollgrid_common::spec::Device;
use std::cell::Cell;

use crate::backend::{Backend, Native};
use crate::kernels::Kernels;
use crate::program::Program;

thread_local! {
    pub(crate) static TRANSFERS: Cell<Transfers> = Cell::default();
}

/// Counts the copies between main memory and a device. A download is also the only time that the host waits for one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Transfers {
    pub uploads: u64,
    pub uploaded_bytes: u64,
    pub downloads: u64,
    pub downloaded_bytes: u64,
}

/// Gives the transfers that this thread has made since it last asked.
pub fn transfers() -> Transfers {
    TRANSFERS.take()
}

/// Counts the GPUs that learners may be put on.
pub fn gpu_count() -> usize {
    #[cfg(feature = "torch")]
    return crate::torch::gpus::usable().len();
    #[cfg(not(feature = "torch"))]
    0
}

/// Puts all of this process's later learners on the GPU with this number, or on any.
pub fn choose_gpu(_number: Option<usize>) {
    #[cfg(feature = "torch")]
    crate::torch::gpus::choose(_number);
}

/// Fails if a GPU that this process has used no longer works for it, as after some CUDA errors. Only a new process can
/// use that GPU again.
pub fn check_gpus() -> Result<()> {
    #[cfg(feature = "torch")]
    crate::torch::gpus::check()?;
    Ok(())
}

/// Makes a back end for these loss programs: libtorch's if there is a `device`, and otherwise the native one.
pub fn backend(device: Option<Device>, kernels: Kernels, programs: &[Program]) -> Result<Box<dyn Backend>> {
    match device {
        None => Ok(Box::new(Native::new(kernels, programs))),
        #[cfg(feature = "torch")]
        Some(device) => Ok(Box::new(crate::torch::Torch::new(device, programs)?)),
        #[cfg(not(feature = "torch"))]
        Some(device) => {
            let fault = format!("the device `{device}` needs libtorch, and this rollgrid was built without it");
            Err(rollgrid_common::Error::input(fault).help(
                "leave the device out to use the native kernels, or build with `--features torch` as docs/torch.md shows",
            ))
        }
    }
}
