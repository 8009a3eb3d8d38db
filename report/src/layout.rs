//! The parts that all pages share. No page has a script, and none loads anything.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use rollgrid_proto::State;

/// A table of runs, workers or trials shows at most this many rows.
pub const ROWS: usize = 50;
const RELOAD_SECONDS: u32 = 5;

/// Wraps `body` in a whole HTML document. With `reloads`, the browser fetches it again every few seconds.
pub(crate) fn document(title: &str, reloads: bool, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:; media-src data:";
                @if reloads { meta http-equiv="refresh" content=(RELOAD_SECONDS); }
                link rel="icon" href="data:,";
                title { (title) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body { main { (body) } }
        }
    };
    page.into_string()
}

/// Draws the name of a state as a coloured label.
pub(crate) fn badge(state: State) -> Markup {
    html! { span class={ "badge " (state.name()) } { (state.name()) } }
}

/// A headline figure at the top of a page, such as "12" with the caption "workers".
pub(crate) struct Tile {
    figure: String,
    caption: String,
}

impl Tile {
    pub fn new(figure: String, caption: &str) -> Self {
        Self { figure, caption: caption.to_owned() }
    }
}

/// Draws headline figures side by side.
pub(crate) fn tiles(tiles: &[Tile]) -> Markup {
    html! { .tiles { @for tile in tiles { div { b { (tile.figure) } span.muted { (tile.caption) } } } } }
}
