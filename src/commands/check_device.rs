//! `rollgrid check-device`, which trains on a device and compares that with the native kernels.

use std::process::ExitCode;
use std::time::Instant;

use rollgrid_algorithms::{CheckpointHeader, RecipeMaker, Trial};
use rollgrid_common::spec::{Device, Files};
use rollgrid_common::{Control, Error, Result};
use rollgrid_envs::Env;
use serde_json::{Value, json};

use super::context::Context;
use crate::console;
use crate::devices::DeviceChoice;

/// Between them, these use every operation that a device is asked for.
const ALGORITHMS: [&str; 4] = ["ppo", "td3", "sac", "rainbow"];
/// A figure of the first iteration may differ from the native one by this share, or by this much if it is below 1.
const TOLERANCE: f32 = 1e-3;
/// A timed iteration has this many updates.
const TIMED_UPDATES: usize = 8;

#[derive(clap::Args)]
pub struct Arguments {
    /// `cuda` for each GPU in turn, `cuda:N` for one, or `cpu`.
    #[arg(default_value = "cuda")]
    device: DeviceChoice,
    /// The widths of the two hidden layers at which an update of TD3 is timed.
    #[arg(long, value_name = "N,…", value_delimiter = ',', default_value = "64,256,1024")]
    widths: Vec<usize>,
}

pub fn check_device(arguments: Arguments, context: &Context) -> Result<ExitCode> {
    let DeviceChoice { kind, gpu } = arguments.device;
    let gpus: Vec<Option<usize>> = match (kind, gpu) {
        (Device::Cuda, None) => (0..rollgrid_nn::gpu_count().max(1)).map(Some).collect(),
        _ => vec![gpu],
    };
    let mut devices = Vec::new();
    let mut lines = Vec::new();
    for gpu in gpus {
        rollgrid_nn::choose_gpu(gpu);
        let name = gpu.map_or(kind.to_string(), |number| format!("{kind}:{number}"));
        console::report(format_args!("checking {name}"));
        for algorithm in ALGORITHMS {
            Error::catch_panic(|| compare(algorithm, kind, context)).map_err(|error| error.context(&name))?;
        }
        lines.push(format!("{name}: {} agree with the native kernels, and repeat", ALGORITHMS.join(", ")));
        let mut timings = Vec::new();
        for &width in &arguments.widths {
            let native = milliseconds_per_update(width, None, context)?;
            let on_device = Error::catch_panic(|| milliseconds_per_update(width, Some(kind), context))?;
            lines
                .push(format!("{name}: at width {width}, an update takes {on_device:.2} ms; natively, {native:.2} ms"));
            timings.push(json!({ "width": width, "milliseconds": on_device, "native_milliseconds": native }));
        }
        devices.push(json!({ "device": name, "updates": timings }));
    }
    context.finish(json!({ "devices": devices }), lines.join("\n"))
}

/// A trial on the pendulum, with its environment.
struct Training {
    trial: Box<dyn Trial>,
    env: std::sync::Arc<dyn Env>,
}

impl Training {
    fn start(mut algorithm: Value, device: Option<Device>, context: &Context) -> Result<Self> {
        algorithm["device"] = json!(device);
        let table = [("env".to_owned(), json!({ "id": "pendulum" })), ("algorithm".to_owned(), algorithm)];
        let spec = RecipeMaker::new(&context.registry).resolve(&table.into_iter().collect())?;
        let env = context.registry.env(&spec, &Files::default())?;
        let trainer = context.registry.trainer(&spec, env.spaces(), context.kernels)?;
        Ok(Self { trial: trainer.start(&*env, &Files::default())?, env })
    }

    fn iterate(&mut self) -> Result<()> {
        while !self.trial.round(&*self.env, &Control::default())?.ended_iteration {}
        Ok(())
    }

    /// Trains for two iterations, and gives the header of the checkpoint with the hash of the policy.
    fn train_briefly(mut self) -> Result<(CheckpointHeader, String)> {
        self.iterate()?;
        self.iterate()?;
        while !self.trial.get_ready_for_checkpoint() {
            self.trial.round(&*self.env, &Control::default())?;
        }
        Ok((CheckpointHeader::of(&self.trial.checkpoint()?)?, self.trial.policy().sha256()?))
    }
}

/// Fails unless the device gives the native kernels' losses, and the same policy twice.
fn compare(algorithm: &str, device: Device, context: &Context) -> Result<()> {
    let mut settings = match algorithm {
        "ppo" => json!({ "id": algorithm, "envs": 4, "epochs": 1 }),
        _ => {
            json!({ "id": algorithm, "envs": 4, "rollout_steps": 32, "warmup_steps": 0, "updates_per_step": 1.0 / 32.0 })
        }
    };
    if algorithm == "rainbow" {
        settings["levels"] = 5.into();
    }
    let train = |device| Training::start(settings.clone(), device, context)?.train_briefly();
    let (header, hash) = train(Some(device))?;
    let (native, _) = train(None)?;
    let figures = native.history.rows()[0].values.iter().zip(&header.history.rows()[0].values);
    for (name, (expected, found)) in native.history.names().iter().zip(figures) {
        let agrees = (found - expected).abs() <= TOLERANCE * expected.abs().max(1.0);
        if !(agrees || expected.is_nan() && found.is_nan()) {
            return Err(Error::failure(format!("`{algorithm}` gives a `{name}` of {found}, and natively {expected}"))
                .help("do not train on this device; check its driver, and that TF32 is not forced on"));
        }
    }
    if train(Some(device))?.1 != hash {
        return Err(Error::failure(format!("`{algorithm}` gives different policies from the same spec"))
            .help("set CUBLAS_WORKSPACE_CONFIG=:4096:8, and check again"));
    }
    Ok(())
}

/// Times TD3 with minibatches of 256, after one iteration in which it is loaded.
fn milliseconds_per_update(width: usize, device: Option<Device>, context: &Context) -> Result<f64> {
    let settings = json!({
        "id": "td3",
        "hidden": [width, width],
        "minibatch": 256,
        "envs": 1,
        "rollout_steps": TIMED_UPDATES,
        "updates_per_step": 1,
        "warmup_steps": 0,
    });
    let mut training = Training::start(settings, device, context)?;
    training.iterate()?;
    let began = Instant::now();
    let mut updates = 0;
    while began.elapsed().as_secs() < 1 {
        training.iterate()?;
        updates += TIMED_UPDATES;
    }
    Ok(1e3 * began.elapsed().as_secs_f64() / updates as f64)
}
