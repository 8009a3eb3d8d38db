//! Divides this process's learners between its GPUs, and notices when one of those no longer works.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rollgrid_common::{Error, Result};
use tch::{Kind, Tensor};

static GPUS: Mutex<Gpus> = Mutex::new(Gpus { chosen: None, learners: BTreeMap::new() });

struct Gpus {
    /// If this is set, no other is used.
    chosen: Option<usize>,
    /// Each GPU that has ever had a learner has their present number here.
    learners: BTreeMap<usize, usize>,
}

impl Gpus {
    /// Says which may be used, of `count` that there are.
    fn usable(&self, count: usize) -> Range<usize> {
        self.chosen.map_or(0..count, |number| number..count.min(number.saturating_add(1)))
    }

    /// Adds a learner to the usable GPU that has the fewest, and gives its number.
    fn place_learner(&mut self, count: usize) -> Result<usize> {
        let least_busy = self.usable(count).min_by_key(|number| self.learners.get(number).unwrap_or(&0));
        let number = least_busy.ok_or_else(|| self.none_usable(count))?;
        *self.learners.entry(number).or_default() += 1;
        Ok(number)
    }

    fn none_usable(&self, count: usize) -> Error {
        match self.chosen.filter(|_| count > 0) {
            Some(number) => {
                Error::input(format!("the device `cuda:{number}` was asked for, and libtorch finds {count}"))
                    .help(format!("give a number from 0 to {}, or `cuda` for all of them", count - 1))
            }
            None => Error::input("the device `cuda` was asked for, and libtorch finds none")
                .help("check the driver with `nvidia-smi` and that libtorch is a CUDA build, or choose another device"),
        }
    }
}

fn gpus() -> MutexGuard<'static, Gpus> {
    GPUS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn count() -> usize {
    crate::kernels::keep_cuda_linked();
    tch::Cuda::device_count() as usize
}

pub(crate) fn usable() -> Range<usize> {
    gpus().usable(count())
}

pub(crate) fn choose(number: Option<usize>) {
    gpus().chosen = number;
}

/// Does a tiny sum on each GPU that has been used. An error that has poisoned its context is raised again by any call.
pub(crate) fn check() -> Result<()> {
    let used: Vec<usize> = gpus().learners.keys().copied().collect();
    for number in used {
        let ones = Tensor::f_ones([1], (Kind::Float, tch::Device::Cuda(number)));
        let sum = ones.and_then(|ones| ones.f_sum(Kind::Float)?.f_double_value(&[]));
        let cause = sum.err().map(|error| error.to_string().lines().next().unwrap_or_default().to_owned());
        // A GPU that is only full works again once some trial has ended.
        if let Some(cause) = cause.filter(|cause| !cause.contains("out of memory")) {
            return Err(Error::failure(format!("GPU {number} no longer works for this process: {cause}"))
                .help("start it again, and it goes on from the last checkpoints; if this recurs, see `nvidia-smi`"));
        }
    }
    Ok(())
}

/// A learner's place on a GPU, which is given up when this is dropped.
pub(super) struct Place(usize);

impl Place {
    pub fn take() -> Result<Self> {
        gpus().place_learner(count()).map(Self)
    }

    pub fn device(&self) -> tch::Device {
        tch::Device::Cuda(self.0)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        gpus().learners.entry(self.0).and_modify(|learners| *learners -= 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn learners_go_to_the_least_busy_gpu_unless_one_is_chosen() {
        let mut gpus = Gpus { chosen: None, learners: BTreeMap::from([(1, 2)]) };
        assert_eq!([(); 5].map(|()| gpus.place_learner(3).unwrap()), [0, 2, 0, 2, 0]);
        gpus.chosen = Some(0);
        assert_eq!(gpus.place_learner(3).unwrap(), 0);
        gpus.chosen = Some(3);
        assert!(gpus.place_learner(3).unwrap_err().to_string().contains("from 0 to 2"));
    }
}
