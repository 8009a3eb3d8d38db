//! A Python child that answers requests, and does not outlive this process.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rollgrid_common::{Error, Result};

use crate::Host;

const SCRIPT: &str = include_str!("../../python/rollgrid/_bridge.py");
/// The script travels in a variable, to keep it out of process listings.
const LAUNCH: &str = "import os; exec(compile(os.environ.pop('ROLLGRID_BRIDGE'), '<rollgrid>', 'exec'))";
/// Leads the child's process group, and sends the group each signal that it reads. However this process ends, the pipe
/// closes, and the group goes too: even a child that is stuck in C, and whatever that child started.
const WARDEN: &str = r#"trap '' USR1; while read -r name; do kill -s "$name" 0; done; sleep 1; kill -s KILL 0"#;
/// A slot is one core.
const THREAD_POOLS: [&str; 3] = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"];
const POLL: Duration = Duration::from_millis(100);
const GRACE: Duration = Duration::from_secs(1);
/// How many lines of a child's output are passed on, and how many of the latest are kept for an error.
const LINES: (usize, usize) = (200, 30);
const MAX_LINE_BYTES: u64 = 2000;

#[derive(Clone, Copy)]
pub(crate) enum Request {
    Describe,
    Reset,
    Step,
}

pub(crate) enum Fault {
    /// The process is gone, and another may do better.
    Died(Error),
    Failed(Error),
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        let (Fault::Died(error) | Fault::Failed(error)) = fault;
        error
    }
}

pub(crate) struct Process {
    socket: BufReader<UnixStream>,
    python: Child,
    warden: Child,
    latest_lines: Arc<Mutex<VecDeque<String>>>,
    listener: JoinHandle<()>,
    patience: Duration,
    buffer: Vec<u8>,
}

impl Process {
    pub fn start(host: &Host, patience: Duration) -> Result<Self> {
        let failed = |error: io::Error| Error::failure(format!("cannot start a child process: {error}"));
        let ((ours, theirs), (output, outlet)) = (UnixStream::pair().map_err(failed)?, io::pipe().map_err(failed)?);
        ours.set_read_timeout(Some(POLL)).and_then(|()| ours.set_write_timeout(Some(patience))).map_err(failed)?;
        let program = host.program.as_deref().unwrap_or("python3".as_ref());
        let mut command = Command::new(program);
        command.args(["-u", "-c", LAUNCH]).env("ROLLGRID_BRIDGE", SCRIPT).env("PYTHONHASHSEED", "0");
        command.envs(THREAD_POOLS.into_iter().filter(|name| std::env::var_os(name).is_none()).map(|name| (name, "1")));
        let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        for name in names.filter(|name| name.starts_with("ROLLGRID_") && name.contains("TOKEN")) {
            command.env_remove(name);
        }
        // Requests and answers both go through standard input, where nothing that is printed can reach them.
        command.stdin(OwnedFd::from(theirs)).stdout(outlet.try_clone().map_err(failed)?).stderr(outlet);
        let (latest_lines, say) = (Arc::<Mutex<VecDeque<String>>>::default(), host.say);
        let lines = latest_lines.clone();
        let listener = std::thread::Builder::new().spawn(move || listen(output, &lines, say)).map_err(failed)?;
        let mut warden = Command::new("/bin/sh");
        warden.args(["-c", WARDEN]).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).process_group(0);
        let mut warden = warden.spawn().map_err(failed)?;
        let python = command.process_group(warden.id() as i32).spawn().map_err(|error| {
            warden.kill().and_then(|()| warden.wait()).ok();
            Error::input(format!("cannot start {}: {error}", program.display()))
                .help("give --python, or ROLLGRID_PYTHON, a Python that has the environment's packages")
        })?;
        Ok(Self { socket: BufReader::new(ours), python, warden, latest_lines, listener, patience, buffer: Vec::new() })
    }

    /// A message is its kind and its length, each in four bytes, and then its parts. An answer's kind is 0 if all went
    /// well, and otherwise it is the text of an error.
    pub fn ask(&mut self, request: Request, parts: &[&[u8]]) -> Result<&[u8], Fault> {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        self.buffer.clear();
        self.buffer.extend(bytemuck::bytes_of(&[request as u32, length as u32]));
        parts.iter().for_each(|part| self.buffer.extend(*part));
        let began = Instant::now();
        self.socket.get_mut().write_all(&self.buffer).map_err(|_| self.died())?;
        self.receive(8, began)?;
        let [kind, length]: [u32; 2] = bytemuck::pod_read_unaligned(&self.buffer);
        self.receive(length as usize, began)?;
        match kind {
            0 => Ok(&self.buffer),
            _ => Err(Fault::Failed(Error::failure(String::from_utf8_lossy(&self.buffer).trim_end()))),
        }
    }

    fn receive(&mut self, length: usize, began: Instant) -> Result<(), Fault> {
        self.buffer.resize(length, 0);
        let mut filled = 0;
        while filled < length {
            match self.socket.read(&mut self.buffer[filled..]).map_err(|error| error.kind()) {
                Ok(count @ 1..) => filled += count,
                // A process that the child forked may keep the socket open after its death.
                Err(ErrorKind::WouldBlock | ErrorKind::TimedOut | ErrorKind::Interrupted) if !self.has_ended() => {
                    if began.elapsed() > self.patience {
                        return Err(self.hung());
                    }
                }
                _ => return Err(self.died()),
            }
        }
        Ok(())
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.python.try_wait(), Ok(None))
    }

    fn died(&mut self) -> Fault {
        wait_until(|| self.has_ended());
        let status = self.python.try_wait().ok().flatten().map_or("it hung up".to_owned(), |status| status.to_string());
        let error = Error::failure(format!("Python ended ({status}){}", self.last_words()));
        Fault::Died(error.help("mend the environment; if it was killed, it may have run out of memory"))
    }

    fn hung(&mut self) -> Fault {
        // The script answers this signal with every thread's traceback.
        self.signal("USR1");
        std::thread::sleep(2 * POLL);
        let last_words = self.last_words();
        let message = format!("Python has not answered in {:.0?}{last_words}", self.patience);
        Fault::Failed(
            Error::failure(message).help("mend the environment if it hangs, or raise `stall_seconds` if it is slow"),
        )
    }

    fn signal(&mut self, name: &str) {
        self.warden.stdin.as_mut().map(|pipe| pipe.write_all(format!("{name}\n").as_bytes()));
    }

    /// Ends the whole group, and gives the end of its output.
    fn last_words(&mut self) -> String {
        self.signal("KILL");
        wait_until(|| self.listener.is_finished());
        let lines = self.latest_lines.lock().unwrap_or_else(PoisonError::into_inner);
        let text: String = lines.iter().filter(|line| !line.is_empty()).map(|line| format!("\n{line}")).collect();
        if text.is_empty() { text } else { format!("; its last output was:{text}") }
    }
}

impl Drop for Process {
    /// The child first gets a moment to close its environments.
    fn drop(&mut self) {
        self.socket.get_ref().shutdown(std::net::Shutdown::Both).ok();
        wait_until(|| self.has_ended());
        self.signal("KILL");
        self.python.kill().and_then(|()| self.python.wait()).ok();
        self.warden.wait().ok();
    }
}

fn wait_until(mut is_done: impl FnMut() -> bool) {
    let began = Instant::now();
    while !is_done() && began.elapsed() < GRACE {
        std::thread::sleep(Duration::from_millis(2));
    }
}

fn listen(output: impl Read, latest: &Mutex<VecDeque<String>>, say: fn(&str)) {
    let (mut output, mut bytes, mut count) = (BufReader::new(output), Vec::new(), 0);
    while output.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes).is_ok_and(|length| length > 0) {
        let line = String::from_utf8_lossy(&bytes).trim_end().replace(|c: char| c.is_control() && c != '\t', " ");
        match count.cmp(&LINES.0) {
            std::cmp::Ordering::Less => say(&format!("python: {line}")),
            std::cmp::Ordering::Equal => say("python: further output is not shown"),
            std::cmp::Ordering::Greater => {}
        }
        let mut latest = latest.lock().unwrap_or_else(PoisonError::into_inner);
        latest.push_back(line);
        if latest.len() > LINES.1 {
            latest.pop_front();
        }
        count += 1;
        bytes.clear();
    }
}
