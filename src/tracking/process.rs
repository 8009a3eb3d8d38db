//! A Python child that speaks to one tracker. It gets a line of JSON for each request, and answers with one.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;

use rollgrid_common::{Error, Result};
use serde_json::{Value, json};

const SERVE: &str = include_str!("../../python/rollgrid/_trackers/serve.py");
/// This has the name and the source of each tracker's module.
const TRACKERS: [(&str, &str); 2] = [
    ("mlflow", include_str!("../../python/rollgrid/_trackers/to_mlflow.py")),
    ("wandb", include_str!("../../python/rollgrid/_trackers/to_wandb.py")),
];
/// The clients give up sooner by themselves, so this ends only one that hangs.
const PATIENCE: Duration = Duration::from_secs(120);

/// A tracker, as a flag names it: `mlflow`, `mlflow=URI`, `wandb` or `wandb=PROJECT`.
#[derive(Clone)]
pub struct Destination {
    name: &'static str,
    source: &'static str,
    place: Option<String>,
}

impl std::str::FromStr for Destination {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (wanted, place) = text.split_once('=').unwrap_or((text, ""));
        let Some((name, source)) = TRACKERS.into_iter().find(|&(name, _)| name == wanted) else {
            return Err(Error::input("a tracker is `mlflow`, `mlflow=URI`, `wandb` or `wandb=PROJECT`"));
        };
        Ok(Self { name, source, place: (!place.is_empty()).then(|| place.to_owned()) })
    }
}

/// The place is left out, since an address may hold a password.
impl std::fmt::Display for Destination {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.name)
    }
}

pub struct TrackerProcess {
    child: Child,
    answers: mpsc::Receiver<String>,
}

impl TrackerProcess {
    pub fn start(destination: &Destination, python: &Path, run_name: &str) -> Result<Self> {
        let mut command = Command::new(python);
        // In a group of its own, it is spared Ctrl-C, and can still send what came last. It ends when its input does.
        command.args(["-c", SERVE]).process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut child = command.spawn().map_err(|error| {
            Error::input(format!("cannot start {}: {error}", python.display())).help("choose another --python")
        })?;
        let (sender, answers) = mpsc::channel();
        if let Some(output) = child.stdout.take() {
            let mut lines = BufReader::new(output).lines().map_while(std::io::Result::ok);
            std::thread::spawn(move || lines.try_for_each(|line| sender.send(line)));
        }
        let mut process = Self { child, answers };
        let Destination { name, source, place } = destination;
        process.ask(&json!({ "name": name, "source": source, "place": place, "run_name": run_name }))?;
        Ok(process)
    }

    /// After an error, the process takes no more requests.
    pub fn ask(&mut self, request: &Value) -> Result<()> {
        if let Some(input) = &mut self.child.stdin {
            // If the process has gone, the missing answer says so.
            input.write_all(format!("{request}\n").as_bytes()).ok();
        }
        self.receive()
    }

    /// Ends its input, and waits until it has sent all that it holds.
    pub fn close(mut self) -> Result<()> {
        self.child.stdin.take();
        self.receive()
    }

    fn receive(&mut self) -> Result<()> {
        let line = self.answers.recv_timeout(PATIENCE).map_err(|error| match error {
            mpsc::RecvTimeoutError::Timeout => Error::failure(format!("it has not answered in {PATIENCE:?}")),
            mpsc::RecvTimeoutError::Disconnected => Error::failure("its Python ended"),
        })?;
        match serde_json::from_str::<Value>(&line).unwrap_or_default()["error"].as_str() {
            Some(cause) => Err(Error::failure(cause)),
            None => Ok(()),
        }
    }
}

impl Drop for TrackerProcess {
    fn drop(&mut self) {
        self.child.stdin.take();
        // Its output closes when it ends, which it is given a moment to do by itself.
        while self.answers.recv_timeout(Duration::from_secs(5)).is_ok() {}
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}
