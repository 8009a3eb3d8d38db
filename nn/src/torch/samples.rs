//! The samples of an update, and the rows that stay on the device to draw them from.

use tch::{Device, Kind, Tensor};

use super::transfer::upload;
use crate::backend::SampleTable;
use crate::resident::FieldScale;

/// A [`SampleTable`] on the device.
pub(super) struct DeviceTable {
    pub rows: Tensor,
    pub order: Tensor,
}

impl DeviceTable {
    pub fn upload(table: SampleTable<'_>, device: Device) -> Self {
        let order: Vec<i64> = table.order.iter().map(|&row| row.into()).collect();
        Self { rows: upload(table.rows, device).view([-1, table.width as i64]), order: upload(&order, device) }
    }
}

/// A ring buffer of the latest rows. The row with the number n lies at n modulo the capacity.
pub(super) struct StoredRows {
    /// It grows as the rows come, until it has room for `capacity`.
    rows: Tensor,
    capacity: usize,
    /// This many rows have ever been stored.
    count: usize,
}

impl StoredRows {
    pub fn new(width: usize, capacity: usize, device: Device) -> Self {
        Self { rows: Tensor::zeros([0, width as i64], (Kind::Float, device)), capacity, count: 0 }
    }

    pub fn append(&mut self, rows: &[f32]) {
        let width = self.rows.size()[1] as usize;
        let mut rest = rows;
        while !rest.is_empty() {
            let place = self.count % self.capacity;
            let count = (rest.len() / width).min(self.capacity - place);
            let (written, later) = rest.split_at(count * width);
            self.make_room(place + count);
            let written = upload(written, self.rows.device()).view([count as i64, -1]);
            self.rows.narrow(0, place as i64, count as i64).copy_(&written);
            self.count += count;
            rest = later;
        }
    }

    fn make_room(&mut self, rows: usize) {
        let size = self.rows.size();
        if rows as i64 > size[0] {
            let room = (2 * rows).min(self.capacity) as i64;
            let larger = Tensor::empty([room, size[1]], (Kind::Float, self.rows.device()));
            larger.narrow(0, 0, size[0]).copy_(&self.rows);
            self.rows = larger;
        }
    }

    /// Makes the table that [`DeviceSamples::Stored`](crate::DeviceSamples::Stored) describes.
    pub fn draw(&self, row_indices: &[usize], scales: &[FieldScale], further_fields: &[f32]) -> DeviceTable {
        let device = self.rows.device();
        let oldest = self.count.saturating_sub(self.capacity);
        let places: Vec<i64> = row_indices.iter().map(|index| ((oldest + index) % self.capacity) as i64).collect();
        let drawn = self.rows.index_select(0, &upload(&places, device));

        let scales: Vec<f32> = scales.iter().flat_map(|scale| [scale.mean, scale.factor, scale.limit]).collect();
        let scales = upload(&scales, device).view([-1, 3]);
        let [means, factors, limits] = [0, 1, 2].map(|column| scales.select(1, column));
        let scaled = ((drawn - means) * factors).minimum(&limits).maximum(&limits.neg());

        let count = row_indices.len() as i64;
        let rows = Tensor::cat(&[scaled, upload(further_fields, device).view([count, -1])], 1);
        DeviceTable { rows, order: Tensor::arange(count, (Kind::Int64, device)) }
    }
}
