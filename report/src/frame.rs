//! What every page has. No page has a script, and none loads anything.

use maud::{DOCTYPE, Markup, PreEscaped, html};
use rollgrid_proto::State;

const RELOAD_SECONDS: u32 = 5;

pub(crate) fn frame(title: &str, reloads: bool, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:";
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

pub(crate) fn badge(state: State) -> Markup {
    html! { span class={ "badge " (state.name()) } { (state.name()) } }
}

/// Headline figures, each with its caption.
pub(crate) fn tiles(tiles: Vec<(String, String)>) -> Markup {
    html! { .tiles { @for (figure, caption) in tiles { div { b { (figure) } span.muted { (caption) } } } } }
}
