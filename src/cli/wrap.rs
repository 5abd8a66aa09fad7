//! `wrap`, `serve`, `demo` and `--dry-run`.

use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::banner::{Banner, DEMO_CREDITS, PriceTable};
use super::command::CommandResult;
use super::logging;
use super::output::print;
use super::signals::StopSignals;
use crate::config::{self, Flags, LoadMode, Settings};
use crate::gate::mcp::PriceList;
use crate::mcp::Era;
use crate::server::{Listeners, Node, StoreWait};

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Serve,
    Demo,
    DryRun,
}

pub fn wrap(flags: &Flags, purpose: LoadMode) -> CommandResult {
    if flags.dry_run {
        run(flags, Mode::DryRun, LoadMode::Trial)
    } else {
        run(flags, Mode::Serve, purpose)
    }
}

pub fn demo(mut flags: Flags) -> CommandResult {
    let program = std::env::current_exe()?;
    flags.server = Some(shell_words::join([&*program.to_string_lossy(), "demo-server"]));
    flags.remote_url = None;
    run(&flags, if flags.dry_run { Mode::DryRun } else { Mode::Demo }, LoadMode::Trial)
}

fn run(flags: &Flags, mode: Mode, purpose: LoadMode) -> CommandResult {
    let (settings, diagnostics) = config::load(flags, purpose);
    let settings = settings.ok_or_else(|| format!("the settings are not valid\n{diagnostics}"))?;
    logging::start(settings.log);
    diagnostics.log_warnings();

    let mut builder = match threads(&settings) {
        1 => Builder::new_current_thread(),
        threads => {
            let mut builder = Builder::new_multi_thread();
            builder.worker_threads(threads);
            builder
        }
    };
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(async {
        let signals = StopSignals::listen()?;
        let hangups = signal(SignalKind::hangup())?;
        match mode {
            Mode::DryRun => dry_run(settings, flags.clone(), &signals).await,
            _ => serve(settings, flags.clone(), mode, &signals, hangups).await,
        }
    });
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    result
}

/// Half the cores by default. The rest are left to the servers and to Redis, which often share the
/// machine.
fn threads(settings: &Settings) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    settings.threads.unwrap_or(cores.div_ceil(2))
}

async fn serve(
    settings: Settings,
    flags: Flags,
    mode: Mode,
    signals: &StopSignals,
    mut hangups: Signal,
) -> CommandResult {
    let listeners = Listeners::bind(&settings.listen)?;
    let store_wait = StoreWait::new(&settings.store);
    let starting = Node::start(settings, flags, Vec::new(), store_wait.clone());
    let mut node = tokio::select! {
        node = listeners.during_start(&store_wait, starting) => node?,
        () = signals.first() => return Ok(()),
    };
    let prepared = tokio::select! {
        prepared = listeners.during_start(&store_wait, prepare(&mut node, &listeners, mode)) => prepared,
        () = signals.first() => Ok(()),
    };
    if prepared.is_ok() {
        let reloading = async {
            while hangups.recv().await.is_some() {
                node.app.reloader.reload(None).await;
            }
        };
        tokio::select! {
            () = node.serve(listeners, signals.first(), signals.second()) => {}
            () = reloading => {}
        }
    }
    node.close().await;
    prepared
}

/// Does what is left before a node can serve, and prints the banner.
async fn prepare(node: &mut Node, listeners: &Listeners, mode: Mode) -> CommandResult {
    node.warm_up().await?;
    let demo_key = match mode {
        Mode::Demo => Some(node.create_key("demo", DEMO_CREDITS.into()).await?),
        _ => None,
    };
    let new_admin_key = node.provision_keys().await?;
    print(Banner {
        settings: &node.app.settings,
        address: listeners.main.address,
        metrics_address: listeners.metrics.as_ref().map(|metrics| metrics.address),
        new_admin_key,
        demo_key,
    });
    Ok(())
}

/// Somebody is waiting for a dry run, so it does not wait for Redis.
async fn dry_run(settings: Settings, flags: Flags, signals: &StopSignals) -> CommandResult {
    let node = tokio::select! {
        node = Node::start(settings, flags, Vec::new(), StoreWait::never()) => node?,
        () = signals.first() => return Ok(()),
    };
    let printed = tokio::select! {
        printed = print_prices(&node) => printed,
        () = signals.first() => Ok(()),
    };
    node.close().await;
    printed
}

async fn print_prices(node: &Node) -> CommandResult {
    // A listing times out quickly, so a server that is slow to start is waited for first.
    for server in node.servers() {
        server
            .description(Era::Legacy)
            .await
            .map_err(|error| format!("{}: {error}", server.label))?;
    }
    let PriceList { tools, failures } = node.app.gate.mcp.price_list().await;
    if let Some((server, error)) = failures.first() {
        return Err(format!("{server}: {error}").into());
    }
    print(PriceTable { terms: &node.app.terms.get(), tools: &tools });
    Ok(())
}
