//! `foo-loadtest run`: sets the target up, and runs one trial or a search.

mod interruption;
mod limits;
mod own_proxy;
mod progress;
mod proxy_counts;
mod search;
mod trial;
mod usage;
mod verdict;

use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use foo_protocol_proxy::config::{Address, Listen};
use foo_protocol_proxy::tls::{Connector, ServerName};

use self::interruption::Interruption;
use self::limits::Allowance;
use self::own_proxy::OwnProxy;
use self::trial::Rig;
use self::usage::Process;
use crate::flags::{RunFlags, Span};
use crate::generator::Workload;
use crate::reactor::Reactors;
use crate::report::{Grouped, Report};
use crate::server;

pub fn run(flags: &RunFlags) -> Result<Report> {
    let interruption = Interruption::catch()?;
    let reactors = Reactors::settle(flags.reactors)?;
    let (target, own_proxy) = match &flags.connect {
        Some(target) => (locate(&target.address, flags.timeout)?, None),
        None => {
            let listen = Listen { address: Address::loopback(0), may_move: false };
            let server = server::start(&listen, reactors, flags.manner)?;
            let proxy = OwnProxy::start(server, reactors.engine, &flags.proxy_arguments)?;
            (proxy.address, Some(proxy))
        }
    };
    let allowance = Allowance::for_run(flags, reactors.threads, target)?;
    let watched = flags.watch_pid.or(own_proxy.as_ref().map(OwnProxy::pid));
    let rig = Rig {
        workload: Workload {
            target,
            tls: tls_for(flags)?,
            sources: allowance.sources,
            clients: allowance.clients,
            pipeline: flags.pipeline,
            data_bytes: flags.data_bytes,
            requests_per_connection: flags.requests_per_connection,
            timeout: flags.timeout,
        },
        reactors: Reactors { threads: reactors.threads.min(allowance.clients), ..reactors },
        warmup: flags.warmup,
        duration: flags.duration,
        stats_url: flags.stats_url.clone().or(own_proxy.as_ref().map(OwnProxy::stats_url)),
        watched: watched.map(Process::find).transpose()?,
        setup: describe(flags),
        interruption,
    };
    let mut report = if flags.find_max_rate {
        search::highest_rate(flags.thresholds, |rate| rig.run_trial(&[rate]))?
    } else {
        rig.run_trial(&rates(flags))?
    };
    report.judge(flags.thresholds);
    report.failures.extend(allowance.shortfall);
    report.failures.extend(own_proxy.and_then(OwnProxy::stop));
    Ok(report)
}

/// Of a name's addresses, the first that answers. If none does, the clients say why.
fn locate(address: &Address, timeout: Duration) -> Result<SocketAddr> {
    let all = address.to_connect_to().with_context(|| format!("cannot resolve {address}"))?;
    let answers =
        |it: &&SocketAddr| all.len() > 1 && TcpStream::connect_timeout(it, timeout).is_ok();
    Ok(*all.iter().find(answers).unwrap_or(&all[0]))
}

fn tls_for(flags: &RunFlags) -> Result<Option<(Connector, ServerName)>> {
    let Some(name) = flags.connect.as_ref().and_then(|target| target.tls_name.clone()) else {
        ensure!(flags.ca.is_none(), "--ca needs a target that starts with tls://");
        return Ok(None);
    };
    Ok(Some((Connector::load(flags.ca.as_deref())?, name)))
}

/// One for each step.
fn rates(flags: &RunFlags) -> Vec<Option<f64>> {
    let Some((first, last)) = flags.rate.zip(flags.ramp_to) else { return vec![flags.rate] };
    let rise = (last - first) / f64::from(flags.steps - 1);
    (0..flags.steps).map(|step| Some(first + rise * f64::from(step))).collect()
}

fn describe(flags: &RunFlags) -> String {
    let target = flags.connect.as_ref().map_or("a local foo-proxy".into(), ToString::to_string);
    let Span { least, most } = flags.data_bytes;
    let [least, most] = [least, most].map(|bytes| Grouped(bytes as u64));
    let size = if least.0 == most.0 { least.to_string() } else { format!("{least} to {most}") };
    let churn = flags.requests_per_connection.map(|count| format!(", {count} per connection"));
    let (pipeline, churn) = (flags.pipeline, churn.unwrap_or_default());
    format!("{target}, {pipeline} in flight per client, {size} B of Data{churn}")
}
