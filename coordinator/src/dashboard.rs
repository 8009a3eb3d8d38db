//! The read-only pages that a coordinator serves. `rollgrid-report` draws them.

use std::net::IpAddr;

use axum::Router;
use axum::extract::{Path, Request};
use axum::http::{StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use rollgrid_common::TrialId;
use rollgrid_proto::State;
use rollgrid_report::{self as report, Cluster, Extras, Results, RunRow, WorkerRow};

use crate::server::Gate;
use crate::{Coordinator, Server};

const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

/// With `is_local`, it answers only to addresses and to `localhost`. Otherwise a site that points its own name at
/// this machine could read, through a visitor's browser, a dashboard that has no token.
pub(crate) fn routes(server: Server, gate: Gate, is_local: bool) -> Router {
    let guard = move |request: Request, next: Next| {
        let refusal = if !gate.admits(request.headers()) {
            let challenge = [(header::WWW_AUTHENTICATE, "Basic realm=\"rollgrid\"")];
            Some((StatusCode::UNAUTHORIZED, challenge, "give a user's token as the password\n").into_response())
        } else {
            let is_foreign = is_local && !names_no_site(&request);
            is_foreign.then(|| (StatusCode::FORBIDDEN, "open this page at localhost or 127.0.0.1\n").into_response())
        };
        async move {
            let Some(refusal) = refusal else {
                let headers = [(header::CONTENT_SECURITY_POLICY, POLICY), (header::CACHE_CONTROL, "no-store")];
                return (headers, next.run(request).await).into_response();
            };
            refusal
        }
    };
    let other = server.clone();
    let home = move || std::future::ready(server.leader().map_or_else(|_| standby(), |leader| home(&leader)));
    let run = move |Path(name): Path<String>| async move {
        let Ok(leader) = other.leader() else { return standby() };
        run(leader, &name).await
    };
    Router::new().route("/", get(home)).route("/runs/{name}", get(run)).route_layer(middleware::from_fn(guard))
}

fn names_no_site(request: &Request) -> bool {
    let given = request.headers().get(header::HOST).and_then(|host| host.to_str().ok()?.parse().ok());
    given.or(request.uri().authority().cloned()).is_some_and(|authority: axum::http::uri::Authority| {
        authority.host() == "localhost" || authority.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
    })
}

fn standby() -> Response {
    let page = report::notice_page("This coordinator is a standby. The leader has the dashboard.");
    (StatusCode::SERVICE_UNAVAILABLE, Html(page)).into_response()
}

fn home(leader: &Coordinator) -> Response {
    let state = leader.state();
    let mut runs: Vec<_> = state.runs.values().collect();
    runs.sort_by_key(|run| (run.state().has_ended(), std::cmp::Reverse(run.stored.record.sequence)));
    let row = |run: &crate::state::Run| RunRow {
        id: run.stored.id.to_string(),
        name: run.recipe.spec.name.clone(),
        state: run.state(),
        ended: run.trial_states().filter(|state| state.has_ended() && *state != State::Cancelled).count() as u64,
        failed: run.steering.failures.into(),
        trials: run.planned_trials().max(run.stored.trials.len() as u64),
    };
    let workers = state.links.values().map(|link| WorkerRow {
        name: link.name.clone(),
        slots: link.slots,
        busy: link.attempts.len() as u32,
        device: link.device,
    });
    let cluster = Cluster {
        run_count: runs.len(),
        runs: runs.into_iter().take(report::ROWS).map(row).collect(),
        workers: workers.collect(),
        throughput: state.throughput.rates().collect(),
    };
    drop(state);
    Html(report::cluster_page(&cluster)).into_response()
}

async fn run(leader: Coordinator, name: &str) -> Response {
    let found = leader.find(name).and_then(|id| {
        let state = leader.state();
        state.run(&id).map(|run| state.status(run, 0..run.stored.trials.len(), true))
    });
    let Ok(status) = found else {
        return (StatusCode::NOT_FOUND, Html(report::notice_page("There is no such run."))).into_response();
    };
    let mut extras = Extras { is_live: true, ..Extras::default() };
    for index in Results::new(&status).charted_trials() {
        let trial = TrialId { run: status.id.as_str().into(), index };
        let Ok(record) = leader.state().trial(&trial).cloned() else { break };
        // A checkpoint that has just been collected leaves a gap until the page reloads.
        extras.histories.extend(leader.store().history(&trial, &record).await.ok().flatten().map(|it| (index, it)));
    }
    match tokio::task::spawn_blocking(move || report::run_page(&Results::new(&status), &extras)).await {
        Ok(page) => Html(page).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
