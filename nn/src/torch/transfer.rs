//! The only two ways in which numbers cross between main memory and a device. Both are counted.

use tch::kind::Element;
use tch::{Device, Tensor};

use crate::device::TRANSFERS;

pub(super) fn upload<T: Element>(values: &[T], device: Device) -> Tensor {
    let mut counts = TRANSFERS.get();
    counts.uploads += 1;
    counts.uploaded_bytes += size_of_val(values) as u64;
    TRANSFERS.set(counts);
    Tensor::from_slice(values).to_device(device)
}

pub(super) fn download(vector: &Tensor) -> Vec<f32> {
    let count = vector.numel();
    let mut values = vec![0.0; count];
    vector.copy_data(&mut values, count);
    let mut counts = TRANSFERS.get();
    counts.downloads += 1;
    counts.downloaded_bytes += size_of_val(&values[..]) as u64;
    TRANSFERS.set(counts);
    values
}
