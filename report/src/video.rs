//! The section that plays recordings of policies.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use maud::{Markup, html};

/// A recording of one episode.
pub struct Video {
    /// This says whose episode it is.
    pub caption: String,
    /// This is its path within the run folder.
    pub path: String,
    pub media_type: &'static str,
    /// A recording that is too large for a page has none here.
    pub bytes: Option<Vec<u8>>,
}

pub(crate) fn video_section(videos: &[Video]) -> Markup {
    html! {
        @if !videos.is_empty() {
            section #video {
                h2 { "The policy at work" }
                @for video in videos { figure {
                    figcaption { b { (video.caption) } span.muted { (video.path) } }
                    @if let Some(bytes) = &video.bytes {
                        @let source = format!("data:{};base64,{}", video.media_type, STANDARD.encode(bytes));
                        @if video.media_type.starts_with("image/") {
                            img src=(source) alt=(video.caption);
                        } @else {
                            video src=(source) controls autoplay loop muted playsinline {}
                        }
                    } @else {
                        p.muted { "It is too large to be part of this page. An MP4 or WebM file is far smaller than a GIF." }
                    }
                } }
            }
        }
    }
}
