//! `wrap`, `serve`, `demo` and `--dry-run`.

use std::error::Error;
use std::fmt::Write;
use std::net::SocketAddr;

use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use super::{logging, say};
use crate::config::{self, Flags, Purpose, Settings};
use crate::gate::mcp::PriceList;
use crate::mcp::Era;
use crate::model::account::{Account, Key};
use crate::model::secret::Secret;
use crate::model::time::Time;
use crate::server::{Listener, Node, import_keys, retry_until_ready};

const DEMO_CREDITS: u32 = 1000;

type Outcome = Result<(), Box<dyn Error>>;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Serve,
    Demo,
    DryRun,
}

pub fn wrap(flags: &Flags, purpose: Purpose) -> Outcome {
    if flags.dry_run {
        run(flags, Mode::DryRun, Purpose::Try)
    } else {
        run(flags, Mode::Serve, purpose)
    }
}

pub fn demo(mut flags: Flags) -> Outcome {
    let program = std::env::current_exe()?;
    flags.server = Some(shell_words::join([&*program.to_string_lossy(), "demo-server"]));
    flags.remote_url = None;
    run(&flags, if flags.dry_run { Mode::DryRun } else { Mode::Demo }, Purpose::Try)
}

fn run(flags: &Flags, mode: Mode, purpose: Purpose) -> Outcome {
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
    let outcome = runtime.block_on(run_node(settings, flags.clone(), mode));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

/// The other half is left to the servers and to Redis, which often share the machine.
fn threads(settings: &Settings) -> usize {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    settings.threads.unwrap_or(cores.div_ceil(2))
}

async fn run_node(settings: Settings, flags: Flags, mode: Mode) -> Outcome {
    let (signals, mut hangups) = (count_signals()?, signal(SignalKind::hangup())?);
    let after = |count| {
        let mut signals = signals.clone();
        async move { drop(signals.wait_for(|seen| *seen >= count).await) }
    };
    let bind = |port| Listener::bind(SocketAddr::new(settings.listen.host, port));
    let port_if_serving =
        |port: Option<u16>| port.filter(|_| mode != Mode::DryRun).map(bind).transpose();
    let listener = port_if_serving(Some(settings.listen.port))?;
    let metrics = port_if_serving(settings.listen.metrics_port)?;
    let stall = async |listener: &Option<Listener>| match listener {
        Some(listener) => listener.stall().await,
        None => std::future::pending().await,
    };
    let mut node = tokio::select! {
        node = Node::start(settings, flags, Vec::new()) => node?,
        never = stall(&listener) => match never {},
        never = stall(&metrics) => match never {},
        () = after(1) => return Ok(()),
    };
    let outcome = match listener {
        Some(listener) => {
            let scraped_at = metrics.as_ref().map(|metrics| metrics.address);
            let announced = tokio::select! {
                announced = announce(&mut node, listener.address, scraped_at, mode) => announced,
                () = after(1) => Ok(()),
            };
            if announced.is_ok() {
                let reloading = async {
                    while hangups.recv().await.is_some() {
                        node.app.reloader.reload(None).await;
                    }
                };
                tokio::select! {
                    () = node.serve(listener, metrics, after(1), after(2)) => {}
                    () = reloading => {}
                }
            }
            announced
        }
        None => tokio::select! {
            printed = print_prices(&node) => printed,
            () = after(1) => Ok(()),
        },
    };
    node.close().await;
    outcome
}

fn count_signals() -> std::io::Result<watch::Receiver<u32>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // With a handler in place, a file that may grow no further is an error and not our end.
    drop(signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    let (count, counted) = watch::channel(0);
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            count.send_modify(|count| *count += 1);
        }
    });
    Ok(counted)
}

/// The admin key is made last, so that a start that fails cannot lose the only sight of it.
async fn announce(
    node: &mut Node,
    address: SocketAddr,
    metrics: Option<SocketAddr>,
    mode: Mode,
) -> Outcome {
    node.warm_up().await?;
    let (app, demo_key) = (&node.app, Secret::new_api_key());
    let make_keys = || async {
        import_keys(app).await?;
        if mode == Mode::Demo {
            let key = Key::new(&demo_key, "demo".into(), Time::now());
            app.directory
                .keys
                .open_account(Account::new(Time::now()), key, DEMO_CREDITS.into())
                .await?;
        }
        Ok(app.auth.admins.bootstrap(app.settings.admin_key.as_ref()).await?)
    };
    let admin_key = match retry_until_ready(&app.settings.store, make_keys).await? {
        Some(key) => format!("{}  (shown only this once)", key.expose()),
        None if app.settings.admin_key.is_some() => "as configured".into(),
        None => "as stored; --admin-key sets a new one".into(),
    };

    let (settings, terms) = (&app.settings, &app.settings.terms);
    let mut banner = format!("\n{} {}\n", settings.name, env!("CARGO_PKG_VERSION"));
    writeln!(
        banner,
        "  Listening  http://{address}{}",
        if settings.servers.is_empty() { "" } else { "/mcp" }
    )?;
    if let Some(address) = metrics {
        writeln!(banner, "  Metrics    http://{address}/metrics")?;
    }
    for server in &settings.servers {
        writeln!(banner, "  Server     {server}")?;
    }
    writeln!(banner, "  Data       {}", settings.store)?;
    writeln!(
        banner,
        "  Price      {} credit(s) a call; rate limit {}",
        terms.default_price,
        per_minute(terms.rate_limit)
    )?;
    writeln!(banner, "  Admin key  {admin_key}")?;
    if mode == Mode::Demo {
        let host = if address.ip().is_unspecified() {
            format!("127.0.0.1:{}", address.port())
        } else {
            address.to_string()
        };
        let call = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"echo","arguments":{"text":"hello"}}}"#;
        writeln!(
            banner,
            "  Demo key   {}  ({DEMO_CREDITS} credits)\n\nMake a paid call:",
            demo_key.expose()
        )?;
        writeln!(
            banner,
            "  curl http://{host}/mcp -H 'X-API-Key: {}' -d '{call}'",
            demo_key.expose()
        )?;
    }
    say(banner + "\n");
    Ok(())
}

async fn print_prices(node: &Node) -> Outcome {
    // Listing has little patience, so a server that is slow to start is waited for first.
    for server in node.servers() {
        server.greeting(Era::Legacy).await.map_err(|error| format!("{}: {error}", server.label))?;
    }
    let terms = node.app.terms.get();
    let PriceList { tools: quotes, failures } = node.app.gate.mcp.price_list().await;
    if let Some((server, error)) = failures.first() {
        return Err(format!("{server}: {error}").into());
    }

    let width = quotes.iter().map(|quote| quote.name.len()).max().unwrap_or(0).max(28);
    let mut table = format!("DRY RUN\nDiscovered {} tool(s):\n\n", quotes.len());
    writeln!(table, "{:width$}  {:14} Rate Limit", "Tool", "Credits/Call")?;
    for quote in &quotes {
        let mut price = quote.credits_per_call.to_string();
        if !quote.credits_per_kb_input.is_zero() {
            write!(price, " + {}/KB", serde_json::Number::from(quote.credits_per_kb_input))?;
        }
        let limits = [quote.rate_limit_per_min, terms.rate_limit];
        let limit = limits.into_iter().filter(|limit| *limit > 0).min().unwrap_or(0);
        writeln!(
            table,
            "{:width$}  {price:14} {}",
            quote.name.escape_debug().to_string(),
            per_minute(limit)
        )?;
    }
    for name in terms.tools.keys().filter(|name| quotes.iter().all(|quote| quote.name != **name)) {
        writeln!(table, "\nWarning: {name} has a price, but no server lists it.")?;
    }
    say(table + "\nDry run complete.\n");
    Ok(())
}

fn per_minute(limit: u32) -> String {
    if limit == 0 { "none".into() } else { format!("{limit}/min") }
}
