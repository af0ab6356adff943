//! The command line.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{Args, CommandFactory, Parser, Subcommand};
use std::pin::pin;
use tokio::signal::unix::{SignalKind, signal};

use crate::config::{Address, Config};
use crate::descriptors::{self, Needs};
use crate::init::{NewServer, add_certificates, init};
use crate::lifecycle::{Ended, Listeners, Options, Process};
use crate::listen::listen;
use crate::log::{self, start_log};
use crate::seat::Seat;
use crate::{DevCluster, Error, dev, huge_pages, recover};

const EXAMPLES: &str = "Examples:
  quorate dev                    a cluster of three data centres on this machine
  quorate dev --latency 40ms     the same, with an ocean between them
  quorate init conf --dc eu=10.0.0.1:7401 --dc us=10.0.1.1:7401 --dc asia=10.0.2.1:7401
  quorate serve --config conf/cluster.toml --dc eu --data /var/lib/quorate

Exit codes:
  0  done, stopped by SIGTERM or SIGINT, or drained
  2  wrong flags, cluster file, certificates, directory or limit on open files; nothing was changed
  3  admin-token: the cluster is unavailable; nothing was changed
  4  admin-token: the outcome is unknown
  7  a local file failed";
const DEV_EXAMPLES: &str = "Examples:
  quorate dev
  quorate dev --servers 3
  quorate dev --data /tmp/demo --port 8401 --latency 40ms";
const SERVE_EXAMPLES: &str = "Examples:
  quorate serve --config cluster.toml --dc eu --data /var/lib/quorate
  quorate serve --config cluster.toml --server eu-1 --data /data --listen 0.0.0.0:7401 --listen-http 0.0.0.0:7501
  quorate serve --join 10.0.0.1:7401 --config cluster.toml --server eu-4 --data /var/lib/quorate";
const CERTIFICATE_EXAMPLES: &str = "Example:
  quorate certificate conf --server eu-4=10.0.0.4:7401";
const INIT_EXAMPLES: &str = "Examples:
  quorate init conf --dc eu=eu.example.com:7401 --dc us=us.example.com:7401 --dc asia=asia.example.com:7401
  quorate init conf --server eu-1@eu=10.0.0.1:7401 --server eu-2@eu=10.0.0.2:7401 --server eu-3@eu=10.0.0.3:7401";
const ADMIN_TOKEN_EXAMPLES: &str = "Example:
  quorate admin-token rescue --config /etc/quorate/cluster.toml --dc eu > rescue.token";
const COMPLETIONS_EXAMPLES: &str = "Example:
  quorate completions bash > ~/.local/share/bash-completion/completions/quorate";

/// A replicated key-value store for several data centres.
#[derive(Parser)]
#[command(name = "quorate", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// What to log: a level such as `debug`, or `tracing` directives [default: info, and warn for dev]
    #[arg(long, global = true, env = "QUORATE_LOG", value_name = "FILTER")]
    log: Option<String>,
    /// How to write the log, which goes to stderr
    #[arg(
        long,
        global = true,
        env = "QUORATE_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text"
    )]
    log_format: log::Format,
}

#[derive(Subcommand)]
enum Command {
    /// Run the data centres eu, us and asia in one process, with no set-up
    #[command(after_help = DEV_EXAMPLES)]
    Dev(Dev),
    /// Run one server
    #[command(after_help = SERVE_EXAMPLES)]
    Serve(Serve),
    /// Write a cluster file, certificates and an admin token for a new cluster
    #[command(after_help = INIT_EXAMPLES)]
    Init {
        /// Where to write them; no file is overwritten
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// A data centre of one server, and the address at which clients and the others reach it
        #[arg(long, required_unless_present = "server", value_name = "NAME=HOST:PORT", value_parser = NewServer::of_dc)]
        dc: Vec<NewServer>,
        /// A server, its data centre and its address
        #[arg(long, value_name = "NAME@DC=HOST:PORT", value_parser = NewServer::in_dc)]
        server: Vec<NewServer>,
    },
    /// Make a key and a certificate for a server, from the authority that init wrote
    #[command(after_help = CERTIFICATE_EXAMPLES)]
    Certificate {
        /// Where ca.pem and ca.key are, and where the new files go; no file is overwritten
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// The server, and the address at which clients reach it
        #[arg(long, required = true, value_name = "NAME=HOST:PORT", value_parser = NewServer::of_any_dc)]
        server: Vec<NewServer>,
    },
    /// Get a new admin token from a running server, by showing its own key
    #[command(after_help = ADMIN_TOKEN_EXAMPLES)]
    AdminToken {
        /// A name for the token
        name: String,
        #[command(flatten)]
        member: Member,
        /// The server's address, if the cluster file does not list it
        #[arg(long, value_name = "HOST:PORT")]
        address: Option<Address>,
    },
    /// Print a shell's completion script
    #[command(after_help = COMPLETIONS_EXAMPLES)]
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct Dev {
    /// Where to keep the data between runs
    #[arg(long, env = "QUORATE_DATA", value_name = "DIR", default_value = "quorate-data")]
    data: PathBuf,
    /// How many servers each data centre has
    #[arg(long, env = "QUORATE_SERVERS", value_name = "COUNT", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=30))]
    servers: u16,
    /// The first of the servers' loopback ports; the status page is 100 above it
    #[arg(long, env = "QUORATE_PORT", default_value_t = 7401, value_parser = clap::value_parser!(u16).range(1..=65_435))]
    port: u16,
    /// The round-trip time to add between data centres, such as 40ms
    #[arg(long, env = "QUORATE_LATENCY", value_name = "DURATION", default_value = "0ms", value_parser = parse_latency)]
    latency: Duration,
}

#[derive(Args)]
struct Member {
    /// The cluster file; a server that joins needs one only for TLS and tuning
    #[arg(long, env = "QUORATE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Which server this is
    #[arg(long, env = "QUORATE_SERVER", value_name = "NAME", required_unless_present = "dc")]
    server: Option<String>,
    /// Its data centre, which is enough if that has one server
    #[arg(long, env = "QUORATE_DC", value_name = "NAME")]
    dc: Option<String>,
}

impl Member {
    fn config(&self) -> Result<Config, Error> {
        match &self.config {
            Some(path) => Config::load(path),
            None => Config::parse("", "".as_ref()).map_err(Error::Broken),
        }
    }

    fn name(&self, config: &Config) -> Result<String, Error> {
        let dc = self.dc.as_deref().unwrap_or_default();
        let (None, Some(layout)) = (&self.server, &config.layout) else {
            return Ok(self.server.clone().unwrap_or_else(|| dc.to_owned()));
        };
        let server = layout.find_only_server(dc).map_err(|why| {
            let has_several = layout.find_dc(dc).is_ok();
            Error::Refused(format!(
                "--dc: {why}{}",
                if has_several { " with --server" } else { "" }
            ))
        })?;
        Ok(layout.name(server).to_owned())
    }

    fn listed_seat(&self, config: &Config) -> Result<Seat, Error> {
        if self.config.is_none() {
            let why = "give the cluster file with --config, or a member's address with --join";
            return Err(Error::Refused(why.to_owned()));
        }
        Seat::in_layout(config.listed()?, &self.name(config)?)
    }

    fn check_dc(&self, seat: &Seat) -> Result<(), Error> {
        let (name, home) = (seat.name(), seat.layout.home_name(seat.id));
        match self.dc.as_ref().filter(|dc| !dc.eq_ignore_ascii_case(home)) {
            Some(dc) => Err(Error::Refused(format!("--dc: {name} is in {home}, and not in {dc}"))),
            None => Ok(()),
        }
    }
}

#[derive(Args)]
struct Serve {
    #[command(flatten)]
    member: Member,
    /// Members of a running cluster, to which `kvctl server add` adds this server
    #[arg(long, env = "QUORATE_JOIN", value_name = "HOST:PORT,...", value_delimiter = ',')]
    join: Vec<Address>,
    /// Its directory, which also holds its nodes unless the file lists theirs
    #[arg(long, env = "QUORATE_DATA", value_name = "DIR")]
    data: PathBuf,
    /// Where to listen [default: its address]
    #[arg(long, env = "QUORATE_LISTEN", value_name = "ADDR")]
    listen: Option<String>,
    /// Where to serve the status page, /metrics, /livez and /readyz [default: its http in the file]
    #[arg(long, env = "QUORATE_LISTEN_HTTP", value_name = "ADDR")]
    listen_http: Option<String>,
    /// Log the requests that take this long
    #[arg(long, env = "QUORATE_SLOW_REQUEST", value_name = "DURATION", default_value = "1s", value_parser = humantime::parse_duration)]
    slow_request: Duration,
    /// Allow an address other than loopback without TLS
    #[arg(long, env = "QUORATE_INSECURE", value_parser = BoolishValueParser::new())]
    insecure: bool,
    /// Copy every node again from the others, as a directory restored from a backup must
    #[arg(long, env = "QUORATE_REBUILD", value_parser = BoolishValueParser::new())]
    rebuild: bool,
    /// Forget how far the clock has been, after it ran far ahead by mistake
    #[arg(long, env = "QUORATE_RESET_CLOCK", value_parser = BoolishValueParser::new())]
    reset_clock: bool,
}

fn parse_latency(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text).map_err(|error| error.to_string())? {
        latency if latency > Duration::from_secs(1) => {
            Err("the most is 1s, beyond which links count as down".into())
        }
        latency => Ok(latency),
    }
}

/// Runs the `quorate` program.
pub fn main() -> ExitCode {
    huge_pages::allow(false);
    let _log = log::FlushAtExit;
    match run(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::print(&format!("error: {error}"));
            ExitCode::from(error.exit_code())
        }
    }
}

fn run(cli: Cli) -> Result<(), Error> {
    let start_log =
        |default| start_log(cli.log.as_deref().unwrap_or_default(), default, cli.log_format);
    match &cli.command {
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Cli::command(), "quorate", &mut script);
            std::io::stdout().write_all(&script).ok();
            Ok(())
        }
        Command::Init { directory, dc, server } => {
            let next_steps = init(directory, &[&dc[..], server].concat())?;
            std::io::stderr().write_all(next_steps.as_bytes()).ok();
            Ok(())
        }
        Command::Certificate { directory, server } => {
            std::io::stderr().write_all(add_certificates(directory, server)?.as_bytes()).ok();
            Ok(())
        }
        Command::AdminToken { name, member, address } => block_on(async {
            let config = member.config()?;
            let (server, address) = match address {
                Some(Address(address)) => (member.name(&config)?, address.clone()),
                None => {
                    let seat = member.listed_seat(&config)?;
                    member.check_dc(&seat)?;
                    (seat.name().to_owned(), config.address(&seat.layout, seat.id).to_owned())
                }
            };
            let secret = recover::admin_token(&config, &server, &address, name).await?;
            writeln!(std::io::stdout(), "{secret}").map_err(Error::file("stdout".as_ref()))
        }),
        Command::Dev(dev) => start_log("warn").and_then(|()| block_on(run_dev(dev))),
        Command::Serve(serve) => start_log("info").and_then(|()| block_on(run_serve(serve))),
    }
}

fn block_on(work: impl Future<Output = Result<(), Error>>) -> Result<(), Error> {
    // The nodes' own threads do about half of the work.
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
    let runtime =
        tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build();
    let runtime =
        runtime.map_err(|error| Error::Broken(format!("the runtime can't start: {error}")))?;
    let result = runtime.block_on(work);
    runtime.shutdown_background();
    result
}

/// Takes over SIGTERM and SIGINT now, and ends when one of them comes.
fn stop_signal() -> Result<impl Future<Output = ()>, Error> {
    let hook = |kind| {
        signal(kind).map_err(|error| Error::Broken(format!("signals can't be handled: {error}")))
    };
    let (mut terminate, mut interrupt) =
        (hook(SignalKind::terminate())?, hook(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

async fn run_serve(serve: &Serve) -> Result<(), Error> {
    let (mut stop, member) = (pin!(stop_signal()?), &serve.member);
    // Operators send it after renewing certificates. Those are watched, so it only must not kill.
    let _hangups = signal(SignalKind::hangup());
    let config = member.config()?;
    let name = member.name(&config)?;
    let mut seat = match Seat::stored(&serve.data, &config, &name, !serve.join.is_empty())? {
        Some(seat) => seat,
        None if serve.join.is_empty() => member.listed_seat(&config)?,
        None => tokio::select! {
            joined = Seat::join(&serve.join, &config, &name) => joined?,
            () = &mut stop => return Ok(()),
        },
    };
    tokio::spawn(huge_pages::govern(config.memory_bytes));
    loop {
        member.check_dc(&seat)?;
        match start_process(serve, &config, seat).await?.run(&mut stop).await? {
            Ended::Stopped => return Ok(()),
            Ended::Outdated(layout) => seat = Seat::in_layout(&layout, &name)?,
        }
    }
}

async fn start_process(serve: &Serve, config: &Config, seat: Seat) -> Result<Process, Error> {
    descriptors::claim(1, Needs::of(&seat))?;
    let beyond_loopback = serve.insecure || config.tls_files(seat.name()).is_some();
    let http = match serve.listen_http.clone().or(config.site(seat.name()).http) {
        Some(address) => Some(listen(&address, beyond_loopback).await?),
        None => None,
    };
    let address = serve.listen.as_deref().unwrap_or(config.address(&seat.layout, seat.id));
    let grpc = listen(address, beyond_loopback).await?;
    let options = Options {
        config: config.clone(),
        config_file: serve.member.config.clone(),
        seat,
        data: serve.data.clone(),
        rebuild: serve.rebuild,
        reset_clock: serve.reset_clock,
        latency: Duration::ZERO,
        slow_request: serve.slow_request,
    };
    Process::new(options, Listeners { grpc, http })
}

async fn run_dev(dev: &Dev) -> Result<(), Error> {
    let stop = stop_signal()?;
    let servers = 3 * usize::from(dev.servers);
    descriptors::claim(servers, Needs { nodes: dev::nodes(dev.servers), peers: servers - 1 })?;
    let cluster = DevCluster::start(&dev.data, Some(dev.port), dev.servers, dev.latency).await?;
    let greeting = cluster.greeting(&dev.data);
    // It may share a blocked pipe with the log, and must not keep the signal from being heard.
    tokio::task::spawn_blocking(move || std::io::stdout().write_all(greeting.as_bytes()).ok());
    stop.await;
    cluster.stop().await
}
