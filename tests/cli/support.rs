//! Runs the real binary, in a folder of its own.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// A spec that trains in a blink, even on the portable kernels. Nothing in it is a multiple of a vector's width.
pub const TINY: &str = r#"name = "tiny"

[env]
id = "pendulum"
max_steps = 30

[algorithm]
id = "ppo"
hidden = [9]
envs = 7
rollout_steps = 21
minibatch = 50

[stop]
iterations = 6

[evaluation]
episodes = 5
"#;

/// [`TINY`] for any algorithm. Replay is small enough to wrap, and learning starts before the third iteration ends.
fn tiny(algorithm: &str) -> String {
    let replay = "hidden = [9]\nenvs = 7\nrollout_steps = 21\nminibatch = 19\nwarmup_steps = 200\nupdates_per_step = 0.05\nreplay_capacity = 300";
    let settings = match algorithm {
        "ppo" => return TINY.to_owned(),
        "mappo" | "ippo" => "hidden = [9]\nenvs = 7\nrollout_steps = 21\nminibatch = 50".to_owned(),
        "cma-es" | "es" => "hidden = [9]\npopulation = 14\nepisodes = 3\nvalidation_episodes = 3".to_owned(),
        "neat" => "population = 23\nepisodes = 3\nvalidation_episodes = 3".to_owned(),
        "apinn" => "hidden = [9]\nepisodes = 13\nminibatch = 19".to_owned(),
        "desga" | "reinforce" => "hidden = [9]\nepisodes = 7".to_owned(),
        "dqn" | "rainbow" | "madqn" | "marainbow" => format!("{replay}\nlevels = 3\ntarget_update = 5"),
        _ => replay.to_owned(),
    };
    let start = TINY.find("id = \"ppo\"").unwrap();
    let end = TINY.find("\n[stop]").unwrap();
    let spec = format!("{}id = \"{algorithm}\"\n{settings}\n{}", &TINY[..start], &TINY[end..]);
    let env = match algorithm {
        "apinn" => "single-node-storage\"\nhorizon = 9",
        "desga" => "mass-spring-damper\"\nmax_steps = 30",
        _ if algorithm.starts_with("ma") || algorithm == "ippo" => {
            "campus-microgrid\"\ntraining_weeks = 2\nevaluation_weeks = 1\nforecast_hours = [1]"
        }
        _ => return spec,
    };
    spec.replace("pendulum\"\nmax_steps = 30", env)
}

pub fn example(name: &str) -> String {
    format!("{}/examples/{name}.toml", env!("CARGO_MANIFEST_DIR"))
}

/// A file of the reference material, or `None`, with a message, where that is not at hand.
pub fn shared(path: &str) -> Option<String> {
    let folder =
        std::env::var("ROLLGRID_SHARED").inspect_err(|_| eprintln!("skipped: ROLLGRID_SHARED is not set")).ok()?;
    Some(format!("{folder}/{path}"))
}

pub fn wait_until<T>(what: &str, mut check: impl FnMut() -> Option<T>) -> T {
    let began = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(began.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn hash(result: &Value) -> &str {
    result["trials"][0]["policy_sha256"].as_str().unwrap_or_else(|| panic!("no hash in {result}"))
}

pub fn steps(result: &Value) -> u64 {
    result["trials"][0]["steps"].as_u64().unwrap()
}

/// A working folder that starts with [`TINY`] in `tiny.toml`. Command lines are split at spaces.
pub struct Desk(tempfile::TempDir);

impl Desk {
    pub fn new() -> Self {
        Self::with("ppo")
    }

    pub fn with(algorithm: &str) -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        desk.write("tiny.toml", tiny(algorithm));
        desk
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path(name), contents).unwrap();
    }

    /// Copies a file here, so that its path has no spaces.
    pub fn copy(&self, from: &str, name: &str) {
        self.write(name, std::fs::read(from).unwrap());
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rollgrid"));
        command.args(line.split_whitespace()).current_dir(self.0.path()).env_remove("ROLLGRID_COORDINATOR");
        command
    }

    /// Gives standard output and standard error.
    pub fn expect(&self, code: i32, line: &str) -> (String, String) {
        ended(self.command(line).output().unwrap(), code, line)
    }

    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.expect(0, &format!("{line} --json")).0).unwrap()
    }

    /// Expects a refusal that has a next step and says all of `parts`.
    pub fn refused(&self, line: &str, parts: &[&str]) {
        let (_, message) = self.expect(2, line);
        let has_next_step = message.contains("help: ") || message.contains("must be");
        assert!(has_next_step && parts.iter().all(|part| message.contains(part)), "`{line}` said:\n{message}");
    }

    /// Its standard error goes to the file `log`.
    pub fn start(&self, log: &str, line: &str) -> Process {
        Process::start(self.command(line), &self.path(log))
    }

    /// The files in the blob folder of a run's first trial, oldest first.
    pub fn checkpoint_files(&self, folder: &str) -> Vec<PathBuf> {
        let entries = |path: PathBuf| path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
        let mut files: Vec<_> =
            entries(self.path(folder).join("blobs")).flat_map(|run| entries(run.join("0"))).collect();
        files.retain(|file| !file.to_string_lossy().contains('#'));
        files.sort_by_cached_key(|file| file.metadata().and_then(|metadata| metadata.modified()).ok());
        files
    }
}

pub fn ended(output: Output, code: i32, what: &str) -> (String, String) {
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(
        output.status.code() == Some(code) && !stderr.contains("panicked"),
        "`{what}` ended with {}:\n{stderr}",
        output.status
    );
    (stdout, stderr)
}

/// A child that is killed when dropped.
pub struct Process(Child);

impl Process {
    pub fn start(mut command: Command, log: &Path) -> Self {
        Self(command.stdout(Stdio::piped()).stderr(File::create(log).unwrap()).spawn().unwrap())
    }

    pub fn signal(&self, name: &str) {
        assert!(
            Command::new("sh").args(["-c", &format!("kill -s {name} {}", self.0.id())]).status().unwrap().success()
        );
    }

    /// Gives standard output.
    pub fn expect(mut self, code: i32) -> String {
        let stdout = std::io::read_to_string(self.0.stdout.take().unwrap()).unwrap();
        assert_eq!(self.0.wait().unwrap().code(), Some(code), "{stdout}");
        stdout
    }

    pub fn json(self, code: i32) -> Value {
        serde_json::from_str(&self.expect(code)).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}
