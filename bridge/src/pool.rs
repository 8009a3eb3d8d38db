//! The instances of one environment, in as many Python processes as its isolation needs.

use std::collections::VecDeque;
use std::sync::Arc;

use rollgrid_common::{Error, Metrics};

use crate::findings::Findings;
use crate::launcher::{Launcher, parse};
use crate::lock::MachineLock;
use crate::process::{Fault, Process, Request};
use crate::settings::Isolation;
use crate::trail::{Answer, EpisodeReport};

/// So many instances may always wait in the middle of an episode, if they share a process.
const LEAST_PARKED: usize = 64;
/// The most processes that one slot starts.
const MAX_PROCESSES: u32 = 256;

/// An instance in a known state, which waits for its episode's next job.
pub(crate) struct Parked {
    pub instance: u32,
    /// The digest of the trail that led there.
    pub digest: u64,
    pub observation: Vec<f32>,
}

/// The answers of the instances in one request, in its order.
#[derive(Default)]
pub(crate) struct Answers {
    pub bytes: Vec<u8>,
    pub reports: Vec<EpisodeReport>,
}

pub(crate) struct Pool {
    launcher: Arc<Launcher>,
    findings: Arc<Findings>,
    pub isolation: Isolation,
    /// Under `Isolation::Process` each instance has the process with its number. Otherwise all have the first.
    processes: Vec<Process>,
    /// It is held while an exclusive instance is open. It comes after the processes, so that it is released after them.
    lock: Option<MachineLock>,
    /// Counts the times that all instances have gone.
    pub generation: u64,
    /// How many instances have been given numbers.
    made: u32,
    free: Vec<u32>,
    /// The oldest come first. One whose trial has moved to another worker is never asked for again.
    parked: VecDeque<Parked>,
    room: usize,
    /// How many vectors of environments are using it.
    pub users: usize,
    /// How many steps have been simulated, and how many of them were replayed to check that instances do not interfere.
    pub steps: u64,
    pub audited_steps: u64,
    /// The numbers in the `info` of each training episode that has ended, until the trial takes them.
    pub training_infos: Vec<Metrics>,
}

impl Pool {
    pub fn new(launcher: Arc<Launcher>, findings: Arc<Findings>) -> Self {
        Self {
            launcher,
            isolation: findings.habits().isolation,
            findings,
            processes: Vec::new(),
            lock: None,
            generation: 0,
            made: 0,
            free: Vec::new(),
            parked: VecDeque::new(),
            room: LEAST_PARKED,
            users: 0,
            steps: 0,
            audited_steps: 0,
            training_infos: Vec::new(),
        }
    }

    /// Resets or steps `instances`, each with an equal share of `inputs`. After a fault, the caller must [`Pool::stop`].
    pub fn ask(
        &mut self,
        request: Request,
        instances: &[u32],
        inputs: &[u8],
        answers: &mut Answers,
    ) -> Result<(), Fault> {
        self.start_processes()?;
        answers.bytes.clear();
        answers.reports.clear();
        if self.isolation != Isolation::Process {
            let count = (instances.len() as u32).to_ne_bytes();
            self.processes[0].send(request, &[&count, bytemuck::cast_slice(instances), inputs])?;
            return self.receive(0, request, 0..instances.len(), answers);
        }
        // All are asked before any answer is awaited, so that they work at the same time.
        for (&instance, input) in instances.iter().zip(inputs.chunks_exact(inputs.len() / instances.len())) {
            self.processes[instance as usize].send(request, &[bytemuck::cast_slice(&[1u32, 0]), input])?;
        }
        for (row, &instance) in instances.iter().enumerate() {
            self.receive(instance as usize, request, row..row + 1, answers)?;
        }
        Ok(())
    }

    /// Gives an instance's present frame, after its width, its height and its frames a second, each in four bytes.
    pub fn render(&mut self, instance: u32) -> Result<&[u8], Fault> {
        let (process, number) = if self.isolation == Isolation::Process { (instance, 0) } else { (0, instance) };
        let process = &mut self.processes[process as usize];
        process.send(Request::Render, &[&number.to_ne_bytes()])?;
        process.receive(self.launcher.patience)
    }

    /// Adds one process's answer, which is for these `rows` of the whole request.
    fn receive(
        &mut self,
        process: usize,
        request: Request,
        rows: std::ops::Range<usize>,
        answers: &mut Answers,
    ) -> Result<(), Fault> {
        let answer = self.processes[process].receive(self.launcher.patience)?;
        let length = match request {
            Request::Step => rows.len() * Answer::step_bytes(&self.findings.spaces),
            _ => answer.len(),
        };
        let (bytes, reports) = answer.split_at(length);
        answers.bytes.extend(bytes);
        if !reports.is_empty() {
            let reports: Vec<EpisodeReport> = parse(reports)?;
            answers.reports.extend(reports.into_iter().map(|it| EpisodeReport { row: rows.start + it.row, ..it }));
        }
        Ok(())
    }

    fn start_processes(&mut self) -> Result<(), Fault> {
        let wanted = if self.isolation == Isolation::Process { self.made } else { 1 };
        if wanted > MAX_PROCESSES {
            let cause =
                format!("each instance needs a process, and {wanted} are more than the limit of {MAX_PROCESSES}");
            return Err(Fault::Failed(Error::failure(cause).help("lower `algorithm.envs` or `algorithm.episodes`")));
        }
        if self.isolation == Isolation::Exclusive && self.lock.is_none() {
            self.lock = Some(MachineLock::acquire(&self.findings.name, self.launcher.patience).map_err(Fault::Failed)?);
        }
        let running = self.processes.len();
        for _ in running..wanted as usize {
            self.processes.push(self.launcher.begin_loading(Some(&self.findings.raw_description))?);
        }
        self.processes[running..].iter_mut().try_for_each(|process| self.launcher.finish_loading(process))
    }

    /// Ends every process, once it has closed its instances. The next ones have the isolation that is then called for.
    pub fn stop(&mut self) {
        self.processes.iter().for_each(Process::begin_ending);
        self.processes.clear();
        self.isolation = self.findings.habits().isolation;
        self.lock = None;
        self.generation += 1;
        self.made = 0;
        self.free.clear();
        self.parked.clear();
    }

    /// Closes an exclusive instance that is not in use, if another slot or process is waiting to open one.
    pub fn yield_if_wanted(&mut self) {
        if self.users == 0 && self.lock.as_ref().is_some_and(MachineLock::is_wanted) {
            self.stop();
        }
    }

    /// Gives an instance in no particular state. Python makes a new one at its first reset.
    pub fn take(&mut self) -> u32 {
        // A replay costs less than another process.
        if self.free.is_empty() && self.isolation != Isolation::Shared {
            self.free.extend(self.parked.pop_front().map(|parked| parked.instance));
        }
        self.free.pop().unwrap_or_else(|| {
            self.made += 1;
            self.made - 1
        })
    }

    pub fn give_back(&mut self, instance: u32) {
        self.free.push(instance);
    }

    pub fn unpark(&mut self, digest: u64) -> Option<Parked> {
        self.parked.iter().position(|parked| parked.digest == digest).and_then(|place| self.parked.remove(place))
    }

    pub fn park(&mut self, batch: Vec<Parked>) {
        self.room = self.room.max(2 * batch.len());
        self.parked.extend(batch);
        let stale = self.parked.drain(..self.parked.len().saturating_sub(self.room));
        self.free.extend(stale.map(|parked| parked.instance));
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.stop();
    }
}
