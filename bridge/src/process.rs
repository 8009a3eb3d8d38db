//! A Python child that answers requests, closes its environments at the end, and does not outlive this process.
//!
//! Each child is in a process group that a small shell script leads, its *warden*. However this process ends, the
//! warden's pipe closes. The warden then interrupts Python with `USR2`, and kills the group 5 s later, even a child that
//! is stuck in C and whatever that child started. Before each `close`, Python sends the warden `USR2`, which puts that
//! off by 30 s; after the last, it kills the group itself.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use rollgrid_common::{Error, Result};

use crate::output::Output;
use crate::sync::{locked, wait_until};

macro_rules! modules {
    ($($name:literal)*) => {
        [$([$name, include_str!(concat!("../../python/rollgrid/_bridge/", $name, ".py"))]),*]
    };
}

/// The name and the source of each module of the other side, after those that it imports.
const MODULES: &[[&str; 2]] = &modules!(
    "errors" "spaces" "pictures" "observations" "actions" "masks" "wrappers" "instance" "seeding" "adapters" "unpickling"
    "rendering" "loading" "diagnosis" "server"
);
/// The modules travel in a variable, to keep them out of process listings.
const LAUNCH: &str = r#"import sys
current_folder = sys.path.pop(0) if sys.path[0] == "" else None
import json, os, struct, types
try:
    import numpy
except ImportError as error:
    text = f"{error}\nhelp: install Gymnasium for {sys.executable}, or choose another --python".encode()
    os.write(0, struct.pack("=II", 1, len(text)) + text)
    sys.exit(sys.stdin.buffer.read() and 1)
sys.modules["_rollgrid"] = types.ModuleType("_rollgrid")
for name, source in json.loads(os.environ.pop("ROLLGRID_BRIDGE")):
    module = sys.modules["_rollgrid." + name] = types.ModuleType("_rollgrid." + name)
    module.__package__ = "_rollgrid"
    exec(compile(source, "<rollgrid>", "exec"), vars(module))
sys.path[:0] = [] if current_folder is None else [current_folder]
module.main()"#;
/// It reads Python's process id, and then the names of signals: `KILL` is for the group, and any other for Python.
const WARDEN: &str = r#"left=5; trap 'left=30' USR2; read -r python
while read -r name; do if [ "$name" = KILL ]; then kill -s KILL 0; fi; kill -s "$name" "$python"; done
kill -s USR2 "$python"
while [ "$left" -gt 0 ]; do left=$((left - 1)); sleep 1; done; kill -s KILL 0"#;
/// A slot is one core.
const THREAD_POOLS: [&str; 3] = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"];
const POLL: Duration = Duration::from_millis(100);

/// The kinds of request, in the order that `server.py` numbers them.
#[derive(Clone, Copy)]
pub(crate) enum Request {
    Load,
    Describe,
    Reset,
    Step,
    Report,
    FindLearningWrapper,
    Render,
}

pub(crate) enum Fault {
    /// The process is gone, and another may do better.
    Died(Error),
    /// The environment raised an exception, or broke a rule of the interface. The process can go on.
    Raised(Error),
    Failed(Error),
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let (Fault::Died(error) | Fault::Raised(error) | Fault::Failed(error)) = fault;
        error
    }
}

/// A Python with its warden, which any thread may end.
struct Group {
    socket: UnixStream,
    python: Mutex<Child>,
    warden: Mutex<Child>,
}

impl Group {
    fn tell_warden(&self, line: &str) {
        if let Some(pipe) = &mut locked(&self.warden).stdin {
            pipe.write_all(format!("{line}\n").as_bytes()).ok();
        }
    }

    fn has_python_ended(&self) -> bool {
        !matches!(locked(&self.python).try_wait(), Ok(None))
    }

    /// Asks Python to close its environments and end.
    fn begin_ending(&self) {
        if self.has_python_ended() {
            self.tell_warden("KILL");
        }
        self.socket.shutdown(std::net::Shutdown::Both).ok();
        locked(&self.warden).stdin.take();
    }

    /// The warden's deadlines bound the wait.
    fn wait(&self) {
        wait_until(Duration::MAX, || self.has_python_ended() || !matches!(locked(&self.warden).try_wait(), Ok(None)));
        // A Python that has left its group is beyond the warden's reach.
        let mut python = locked(&self.python);
        python.kill().and_then(|()| python.wait()).ok();
        let mut warden = locked(&self.warden);
        // A Python that died has not killed its group, and there is no need to wait for the warden to.
        if !wait_until(POLL, || !matches!(warden.try_wait(), Ok(None))) {
            Command::new("/bin/sh").args(["-c", &format!("kill -s KILL -- -{}", warden.id())]).status().ok();
        }
        warden.wait().ok();
    }
}

/// All of the Pythons that this process has started.
#[derive(Default)]
pub(crate) struct ProcessGroups {
    groups: Mutex<Vec<Weak<Group>>>,
    are_ending: AtomicBool,
}

impl ProcessGroups {
    pub fn are_ending(&self) -> bool {
        self.are_ending.load(Ordering::SeqCst)
    }

    pub fn end_all(&self) {
        self.are_ending.store(true, Ordering::SeqCst);
        let groups: Vec<_> = locked(&self.groups).iter().filter_map(Weak::upgrade).collect();
        groups.iter().for_each(|group| group.begin_ending());
        groups.iter().for_each(|group| group.wait());
    }

    fn add(&self, group: &Arc<Group>) {
        let mut groups = locked(&self.groups);
        groups.retain(|group| group.strong_count() > 0);
        groups.push(Arc::downgrade(group));
    }
}

pub(crate) struct Process {
    socket: BufReader<UnixStream>,
    group: Arc<Group>,
    output: Output,
    buffer: Vec<u8>,
    /// The longest that any answer has taken.
    pub slowest_answer: Duration,
}

impl Process {
    pub fn start(program: &Path, groups: &ProcessGroups, say: fn(&str)) -> Result<Self> {
        let failed = |error: io::Error| Error::failure(format!("cannot start a child process: {error}"));
        let (ours, theirs) = UnixStream::pair().map_err(failed)?;
        ours.set_read_timeout(Some(POLL)).map_err(failed)?;
        let (printed, outlet) = io::pipe().map_err(failed)?;
        let output = Output::listen(printed, say).map_err(failed)?;
        let mut command = python_command(program);
        // Requests and answers both go through standard input, where nothing that is printed can reach them.
        command.stdin(OwnedFd::from(theirs)).stdout(outlet.try_clone().map_err(failed)?).stderr(outlet);
        let socket = ours.try_clone().map_err(failed)?;

        let mut warden = Command::new("/bin/sh");
        warden.args(["-c", WARDEN]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let mut warden = warden.spawn().map_err(failed)?;
        let python = command.process_group(warden.id() as i32).spawn().map_err(|error| {
            warden.kill().and_then(|()| warden.wait()).ok();
            Error::input(format!("cannot start {}: {error}", program.display()))
                .help("give --python, or ROLLGRID_PYTHON, a Python that has the environment's packages")
        })?;
        let python_id = python.id();
        let group = Arc::new(Group { socket, python: python.into(), warden: warden.into() });
        group.tell_warden(&python_id.to_string());
        groups.add(&group);
        let process = Self { socket: BufReader::new(ours), group, output, buffer: Vec::new(), slowest_answer: POLL };
        if groups.are_ending() { Err(Error::failure("rollgrid is shutting down")) } else { Ok(process) }
    }

    /// A message is its kind and its length, each in four bytes, and then its parts.
    pub fn send(&mut self, request: Request, parts: &[&[u8]]) -> Result<(), Fault> {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        self.buffer.clear();
        self.buffer.extend(bytemuck::bytes_of(&[request as u32, length as u32]));
        parts.iter().for_each(|part| self.buffer.extend(*part));
        self.socket.get_mut().write_all(&self.buffer).map_err(|_| self.died())
    }

    /// An answer's kind is 0 if all went well. Otherwise the answer is the text of an error.
    pub fn receive(&mut self, patience: Duration) -> Result<&[u8], Fault> {
        let began = Instant::now();
        self.fill_buffer(8, began, patience)?;
        let [kind, length]: [u32; 2] = bytemuck::pod_read_unaligned(&self.buffer);
        self.fill_buffer(length as usize, began, patience)?;
        self.slowest_answer = self.slowest_answer.max(began.elapsed());
        match kind {
            0 => Ok(&self.buffer),
            _ => Err(Fault::Raised(Error::failure(String::from_utf8_lossy(&self.buffer).trim_end()))),
        }
    }

    /// Lets it begin to close its environments, so that several processes can do that at once. Dropping it waits.
    pub fn begin_ending(&self) {
        self.group.begin_ending();
    }

    fn fill_buffer(&mut self, length: usize, began: Instant, patience: Duration) -> Result<(), Fault> {
        self.buffer.resize(length, 0);
        let mut filled = 0;
        while filled < length {
            match self.socket.read(&mut self.buffer[filled..]).map_err(|error| error.kind()) {
                Ok(count @ 1..) => filled += count,
                // A process that the child forked may keep the socket open after its death.
                Err(ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted)
                    if !self.group.has_python_ended() =>
                {
                    if began.elapsed() > patience {
                        return Err(self.hung(patience));
                    }
                }
                _ => return Err(self.died()),
            }
        }
        Ok(())
    }

    fn died(&mut self) -> Fault {
        wait_until(Duration::from_secs(1), || self.group.has_python_ended());
        let status = locked(&self.group.python).try_wait().ok().flatten();
        let status = status.map_or("it hung up".to_owned(), |status| status.to_string());
        self.group.begin_ending();
        self.output.drain();
        let error = Error::failure(format!("Python ended ({status}){}", self.output.last_words()));
        Fault::Died(error.help("mend the environment; if it was killed, it may have run out of memory"))
    }

    fn hung(&mut self, patience: Duration) -> Fault {
        // Python answers this signal with every thread's traceback.
        self.group.tell_warden("USR1");
        std::thread::sleep(3 * POLL);
        let error = Error::failure(format!("Python has not answered in {patience:.0?}{}", self.output.last_words()));
        Fault::Failed(error.help("mend the environment if it hangs, or raise `stall_seconds` if it is slow"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.group.begin_ending();
        self.group.wait();
        self.output.drain();
    }
}

fn python_command(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.args(["-u", "-c", LAUNCH]);
    command.env("ROLLGRID_BRIDGE", serde_json::json!(MODULES).to_string()).env("PYTHONHASHSEED", "0");
    for name in THREAD_POOLS.into_iter().filter(|name| std::env::var_os(name).is_none()) {
        command.env(name, "1");
    }
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|name| name.starts_with("ROLLGRID_") && name.contains("TOKEN")) {
        command.env_remove(name);
    }
    command
}
