//! TensorBoard's event files: protobuf messages in TFRecord frames.

use prost::Message;
use rollgrid_algorithms::History;
use rollgrid_proto::TrialStatus;

/// These three have those fields of TensorFlow's messages that a scalar needs.
#[derive(Message)]
struct Event {
    #[prost(double, tag = "1")]
    wall_time: f64,
    #[prost(int64, tag = "2")]
    step: i64,
    #[prost(string, optional, tag = "3")]
    file_version: Option<String>,
    #[prost(message, optional, tag = "5")]
    summary: Option<Summary>,
}

#[derive(Message)]
struct Summary {
    #[prost(message, repeated, tag = "1")]
    values: Vec<Scalar>,
}

#[derive(Message)]
struct Scalar {
    #[prost(string, tag = "1")]
    tag: String,
    #[prost(float, optional, tag = "2")]
    simple_value: Option<f32>,
}

fn frame(event: &Event, file: &mut Vec<u8>) {
    let body = event.encode_to_vec();
    for part in [&(body.len() as u64).to_le_bytes()[..], &body] {
        file.extend(part);
        file.extend(crc32c::crc32c(part).rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes());
    }
}

/// The diagnostics under `train/` and the final metrics under `evaluation/`. No clock is kept with them, so their times
/// are the trial's training time, spread evenly over its steps.
pub fn events(trial: &TrialStatus, history: &History) -> Vec<u8> {
    let (mut file, last) = (Vec::new(), history.rows().last().map_or(0, |row| row.steps));
    frame(&Event { file_version: Some("brain.Event:2".to_owned()), ..Event::default() }, &mut file);
    let mut add = |group: &str, steps: u64, values: &mut dyn Iterator<Item = (&String, f32)>| {
        let values = values.filter(|(_, value)| value.is_finite());
        let values = values.map(|(name, value)| Scalar { tag: format!("{group}/{name}"), simple_value: Some(value) });
        let (wall_time, summary) =
            (trial.train_seconds * steps as f64 / last.max(1) as f64, Summary { values: values.collect() });
        frame(&Event { wall_time, step: steps as i64, file_version: None, summary: Some(summary) }, &mut file);
    };
    for row in history.rows() {
        add("train", row.steps, &mut history.names().iter().zip(row.values.iter().copied()));
    }
    add("evaluation", last, &mut trial.metrics.iter().map(|(name, &value)| (name, value as f32)));
    file
}
