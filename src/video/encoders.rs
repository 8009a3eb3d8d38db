//! Turns frames of one size into the bytes of a video.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rollgrid_common::{Error, Result};
use rollgrid_envs::Frame;
use tempfile::TempDir;

/// Browsers slow down a GIF whose frames last less than this many hundredths of a second.
const MIN_GIF_DELAY: f64 = 2.0;
/// Colours are chosen from one in this many pixels.
const GIF_SAMPLING: i32 = 20;

pub trait Encoder {
    fn add(&mut self, frame: Frame) -> Result<()>;
    fn finish(self: Box<Self>) -> Result<Vec<u8>>;
}

fn failure(cause: impl std::fmt::Display) -> Error {
    Error::failure(format!("cannot encode the video: {cause}"))
}

#[derive(Default)]
pub struct Gif {
    encoder: Option<gif::Encoder<Vec<u8>>>,
    /// This is how far the episode is ahead of the frames that have been written, in hundredths of a second.
    lead: f64,
}

impl Encoder for Gif {
    /// Frames that come faster than a GIF can show them are left out, so that the episode keeps its pace.
    fn add(&mut self, frame: Frame) -> Result<()> {
        let width = u16::try_from(frame.width).map_err(failure)?;
        let height = u16::try_from(frame.height).map_err(failure)?;
        self.lead += 100.0 / frame.per_second;
        let encoder = match &mut self.encoder {
            Some(_) if self.lead < MIN_GIF_DELAY => return Ok(()),
            Some(encoder) => encoder,
            None => {
                let mut encoder = gif::Encoder::new(Vec::new(), width, height, &[]).map_err(failure)?;
                encoder.set_repeat(gif::Repeat::Infinite).map_err(failure)?;
                self.encoder.insert(encoder)
            }
        };
        let delay = self.lead.floor().max(MIN_GIF_DELAY);
        self.lead -= delay;
        let picture = gif::Frame::from_rgb_speed(width, height, &frame.pixels, GIF_SAMPLING);
        encoder.write_frame(&gif::Frame { delay: delay as u16, ..picture }).map_err(failure)
    }

    fn finish(self: Box<Self>) -> Result<Vec<u8>> {
        self.encoder.ok_or_else(|| failure("it has no frame"))?.into_inner().map_err(failure)
    }
}

pub struct Ffmpeg {
    program: PathBuf,
    codec: &'static [&'static str],
    /// This holds the video and ffmpeg's log.
    scratch: TempDir,
    child: Option<Child>,
}

impl Ffmpeg {
    /// Looks on the PATH, and then in the Python package that brings one.
    pub fn find(python: &Path) -> Result<PathBuf> {
        let output_of = |command: &mut Command| command.output().ok().filter(|output| output.status.success());
        if output_of(Command::new("ffmpeg").arg("-version")).is_some() {
            return Ok("ffmpeg".into());
        }
        let ask = "import imageio_ffmpeg; print(imageio_ffmpeg.get_ffmpeg_exe())";
        let found = output_of(Command::new(python).args(["-c", ask])).ok_or_else(|| {
            Error::input("this kind of video needs ffmpeg, and there is none")
                .help("install it, as `pip install imageio-ffmpeg` does, or name a .gif")
        })?;
        Ok(String::from_utf8_lossy(&found.stdout).trim().into())
    }

    pub fn new(program: &Path, codec: &'static [&'static str]) -> Result<Self> {
        Ok(Self { program: program.to_owned(), codec, scratch: TempDir::new().map_err(failure)?, child: None })
    }

    fn start(&self, frame: &Frame) -> std::io::Result<Child> {
        let size = format!("{}x{}", frame.width, frame.height);
        Command::new(&self.program)
            .args(["-loglevel", "error", "-f", "rawvideo", "-pix_fmt", "rgb24", "-s", &size])
            .args(["-r", &frame.per_second.to_string(), "-i", "-"])
            // Browsers play only this layout of colours, which needs an even width and height.
            .args(["-vf", "pad=ceil(iw/2)*2:ceil(ih/2)*2", "-pix_fmt", "yuv420p"])
            .args(self.codec)
            .arg(self.scratch.path().join("video"))
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(std::fs::File::create(self.scratch.path().join("log"))?)
            .spawn()
    }

    fn complaint(&self) -> Error {
        let log = std::fs::read_to_string(self.scratch.path().join("log")).unwrap_or_default();
        failure(format!("ffmpeg failed: {}", log.trim())).help("try another ffmpeg, or name a .gif")
    }
}

impl Encoder for Ffmpeg {
    fn add(&mut self, frame: Frame) -> Result<()> {
        if self.child.is_none() {
            self.child = Some(self.start(&frame).map_err(failure)?);
        }
        let pipe = self.child.as_mut().and_then(|child| child.stdin.as_mut());
        pipe.and_then(|pipe| pipe.write_all(&frame.pixels).ok()).ok_or_else(|| self.complaint())
    }

    fn finish(mut self: Box<Self>) -> Result<Vec<u8>> {
        // Waiting closes the pipe, which ends the video.
        let status = self.child.as_mut().and_then(|child| child.wait().ok());
        if !status.is_some_and(|status| status.success()) {
            return Err(self.complaint());
        }
        std::fs::read(self.scratch.path().join("video")).map_err(failure)
    }
}
