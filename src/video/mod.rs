//! Records an episode as a video, and keeps a copy in the run folder for the report.

mod encoders;

use std::path::{Path, PathBuf};

use rollgrid_algorithms::Policy;
use rollgrid_common::text::grouped;
use rollgrid_common::{Error, Result};
use rollgrid_envs::{Env, EnvSnapshot, Frame};
use rollgrid_nn::Kernels;
use rollgrid_report::{Results, Video};

use self::encoders::{Encoder, Ffmpeg, Gif};
use crate::{console, output_file, summary};

const MAX_FRAMES: u64 = 10_000;
/// A report holds this many recordings at most, and this many bytes of them.
const MAX_SHOWN: usize = 12;
const MAX_SHOWN_BYTES: u64 = 30 << 20;

#[derive(Clone, Copy)]
struct Format {
    extension: &'static str,
    media_type: &'static str,
    /// These are ffmpeg's arguments for it. There are none for the one that needs no ffmpeg.
    codec: &'static [&'static str],
}

const FORMATS: [Format; 3] = [
    Format { extension: "mp4", media_type: "video/mp4", codec: &["-f", "mp4", "-movflags", "+faststart"] },
    Format { extension: "webm", media_type: "video/webm", codec: &["-f", "webm", "-crf", "30", "-b:v", "2M"] },
    Format { extension: "gif", media_type: "image/gif", codec: &[] },
];

/// This has all that it takes to write one video, so that a wrong name is refused before any work.
pub struct Recorder {
    path: PathBuf,
    format: Format,
    ffmpeg: Option<PathBuf>,
}

/// A video that has been written.
pub struct Recording {
    pub path: PathBuf,
    format: Format,
    bytes: Vec<u8>,
}

impl Recorder {
    pub fn new(path: &Path, python: &Path) -> Result<Self> {
        let extension = path.extension().unwrap_or_default();
        let Some(format) = FORMATS.into_iter().find(|format| extension.eq_ignore_ascii_case(format.extension)) else {
            return Err(Error::input(format!("{} names no kind of video that rollgrid writes", path.display()))
                .help("let it end in .gif, .mp4 or .webm"));
        };
        let ffmpeg = if format.codec.is_empty() { None } else { Some(Ffmpeg::find(python)?) };
        Ok(Self { path: path.to_owned(), format, ffmpeg })
    }

    /// Films the episode that begins at `start`.
    pub fn record(self, policy: &Policy, env: &dyn Env, start: &EnvSnapshot, kernels: Kernels) -> Result<Recording> {
        let mut encoder: Box<dyn Encoder> = match &self.ffmpeg {
            Some(program) => Box::new(Ffmpeg::new(program, self.format.codec)?),
            None => Box::new(Gif::default()),
        };
        let mut first_size = None;
        let mut frames = 0;
        let mut see = |frame: Frame| {
            let size = [frame.width, frame.height];
            if *first_size.get_or_insert(size) != size {
                return Err(Error::input("the environment's frames change their size within an episode")
                    .help("let `render` give them all one size"));
            }
            encoder.add(frame)?;
            frames += 1;
            Ok(frames < MAX_FRAMES)
        };
        Error::catch_panic(|| policy.film(env, start, kernels, &mut see))?;
        if frames == MAX_FRAMES {
            console::notes(vec![format!("the video ends after {} frames", grouped(MAX_FRAMES))]);
        }
        let bytes = encoder.finish()?;
        output_file::write(&self.path, &bytes)?;
        Ok(Recording { path: self.path, format: self.format, bytes })
    }
}

/// A copy is named after its policy, so that a run which has trained on does not show an earlier policy's video.
fn kept_path(policy_sha256: &str, format: Format) -> String {
    format!("videos/{policy_sha256:.16}.{}", format.extension)
}

impl Recording {
    /// Copies it into a run folder, in place of any earlier video of the same policy.
    pub fn keep(&self, folder: &Path, policy_sha256: &str) -> Result<()> {
        output_file::write(&folder.join(kept_path(policy_sha256, self.format)), &self.bytes)?;
        for other in FORMATS.into_iter().filter(|other| other.extension != self.format.extension) {
            std::fs::remove_file(folder.join(kept_path(policy_sha256, other))).ok();
        }
        Ok(())
    }
}

/// Reads the videos that a run folder has of its trials' policies, in the order of the leaderboard.
pub fn kept(folder: &Path, results: &Results<'_>) -> Vec<Video> {
    let mut videos = Vec::new();
    if !folder.join("videos").is_dir() {
        return videos;
    }
    let mut room = MAX_SHOWN_BYTES;
    for trial in results.configurations.iter().flat_map(|it| it.trials.iter().chain(&it.confirmations)) {
        for format in FORMATS {
            let path = kept_path(trial.policy_sha256(), format);
            let Ok(file) = folder.join(&path).metadata() else { continue };
            let bytes = (file.len() <= room).then(|| std::fs::read(folder.join(&path)).ok()).flatten();
            room = room.saturating_sub(bytes.as_ref().map_or(0, |bytes| bytes.len() as u64));
            let caption = if results.is_sweep() { summary::name_in_sweep(trial) } else { "One episode".to_owned() };
            videos.push(Video { caption, path, media_type: format.media_type, bytes });
        }
    }
    videos.truncate(MAX_SHOWN);
    videos
}
