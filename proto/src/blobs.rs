//! Sends blobs of any size as messages of a small one.

use bytes::{Bytes, BytesMut};
use rollgrid_common::{Blob, BlobId, Error, Result, text};

use crate::Chunk;

const CHUNK_BYTES: usize = 1 << 20;

fn wire_id(id: BlobId) -> Bytes {
    Bytes::copy_from_slice(id.as_bytes())
}

pub fn wire_ids(ids: impl IntoIterator<Item = BlobId>) -> Vec<Bytes> {
    ids.into_iter().map(wire_id).collect()
}

pub fn blob_ids(ids: &[Bytes]) -> Result<Vec<BlobId>> {
    ids.iter().map(|id| BlobId::try_from(&id[..])).collect()
}

/// At least one chunk, even for an empty blob.
pub fn chunks(blob: &Blob) -> impl Iterator<Item = Chunk> + use<> {
    let (id, bytes) = (wire_id(blob.id()), blob.bytes().clone());
    (0..bytes.len().max(1)).step_by(CHUNK_BYTES).map(move |start| {
        let end = bytes.len().min(start + CHUNK_BYTES);
        Chunk { id: id.clone(), data: bytes.slice(start..end), last: end == bytes.len() }
    })
}

/// Puts chunks together again, and checks the result.
pub struct Assembler {
    limit: usize,
    bytes: BytesMut,
}

impl Default for Assembler {
    /// With room for the largest blob that a spec within the limits leads to.
    fn default() -> Self {
        Self::with_limit(u32::MAX as usize)
    }
}

impl Assembler {
    pub fn with_limit(limit: usize) -> Self {
        Self { limit, bytes: BytesMut::new() }
    }

    /// Gives the blob with its last chunk.
    pub fn push(&mut self, chunk: Chunk) -> Result<Option<Blob>> {
        if self.bytes.len() + chunk.data.len() > self.limit {
            return Err(Error::input(format!("a file is larger than {} bytes", text::grouped(self.limit as u64))));
        }
        self.bytes.extend_from_slice(&chunk.data);
        if !chunk.last {
            return Ok(None);
        }
        let bytes = std::mem::take(&mut self.bytes);
        if chunk.id.is_empty() {
            Ok(Some(Blob::new(bytes)))
        } else {
            Blob::verified(chunk.id[..].try_into()?, bytes).map(Some)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blobs_of_any_size_arrive_whole_and_a_lost_chunk_is_noticed() {
        let mut assembler = Assembler::default();
        for size in [0, 1, CHUNK_BYTES, 2 * CHUNK_BYTES + 1] {
            let blob = Blob::new(vec![7; size]);
            let arrived: Vec<Blob> = chunks(&blob).filter_map(|chunk| assembler.push(chunk).unwrap()).collect();
            assert_eq!(arrived.iter().map(Blob::bytes).collect::<Vec<_>>(), [blob.bytes()]);
        }
        assert!(assembler.push(chunks(&Blob::new(vec![7; CHUNK_BYTES + 1])).last().unwrap()).is_err());
    }
}
