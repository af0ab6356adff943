//! Keeps web pages from using their visitor's browser to reach a cluster that only the visitor can.
//!
//! | A page could | It is stopped by |
//! |---|---|
//! | send a request from a script or a form | `Origin`, and the JSON content type, which no form has |
//! | embed a URL, as an image or a script, which sends no `Origin` | `Sec-Fetch-Site`, and the headers of the answer |
//! | embed it by an address to which browsers send no `Sec-Fetch-Site`, and see whether it loads | `User-Agent` |
//! | point its own name at the cluster, and so become the same origin (DNS rebinding) | `Host` |
//!
//! The address that the server listens on tells nothing: a container listens on all of its own,
//! and is published on its host's loopback.

use std::net::IpAddr;

use hyper::HeaderMap;
use hyper::header::{self, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use quorate_model::{Failure, Reason};

use crate::peer::Network;

pub fn check(network: &Network, head: &Parts) -> Result<(), Failure> {
    let values = |name| head.headers.get_all(name).iter().map(|own| own.to_str().unwrap_or("?"));
    // HTTP/2 has it in the URI. A request that has it nowhere is not a browser's.
    let hosts = || head.uri.authority().map(Authority::as_str).into_iter().chain(values("host"));

    // With TLS the browser checks the name against the certificate, and the page has no token.
    if let Some(host) = hosts().find(|host| network.tls.is_none() && !is_own(network, host)) {
        let why = format!(
            "the request is for the host {host:.128}, which this server does not know as its own\n  \
             use its IP address, or add the name to `hosts` under [http_api] in the cluster file"
        );
        return Err(Failure::new(Reason::Denied, why));
    }

    let scheme = if network.tls.is_some() { "https://" } else { "http://" };
    let is_same = |origin: &str| {
        let authority = origin.strip_prefix(scheme);
        authority.is_some_and(|own| hosts().any(|host| host.eq_ignore_ascii_case(own)))
    };
    // A URL that the user has typed comes from the site "none".
    let is_direct = |site: &str| matches!(site, "none" | "same-origin");
    if !values("origin").all(is_same) || !values("sec-fetch-site").all(is_direct) {
        let why = "the request comes from a web page of another origin, which may not use this API";
        return Err(Failure::new(Reason::Denied, why));
    }

    // Without TLS, a browser sends `Sec-Fetch-Site` only to the usual spellings of loopback, and not
    // to `[::ffff:127.0.0.1]`, say. Every browser calls itself Gecko or like it, and no page can
    // change that without sending `Origin`. "Mozilla" would take in PowerShell too.
    let is_browser = values("user-agent").any(|agent| agent.contains("Gecko"))
        || head.headers.contains_key(header::UPGRADE_INSECURE_REQUESTS);
    let names_its_page = values("origin").chain(values("sec-fetch-site")).next().is_some();
    if network.tls.is_none() && is_browser && !names_its_page {
        let why = "the request comes from a browser that does not say which web page made it\n  \
                   use localhost or 127.0.0.1 as the host, or a client such as curl";
        return Err(Failure::new(Reason::Denied, why));
    }
    Ok(())
}

/// Whether no stranger's DNS decides where `authority` leads. Its port may be a forwarded one.
fn is_own(network: &Network, authority: &str) -> bool {
    let Some(host) = host_of(authority) else { return false };
    let is_it = |name: &str| name.trim_end_matches('.').eq_ignore_ascii_case(&host);
    if host.parse::<IpAddr>().is_ok() || is_it("localhost") {
        return true;
    }
    let (config, layout) = (&network.config, network.layout());
    let mut addresses =
        layout.servers().flat_map(|id| [config.address(layout, id), &layout.server(id).address]);
    config.http_hosts.iter().any(|name| is_it(name))
        || addresses.any(|address| host_of(address).is_some_and(|name| is_it(&name)))
}

fn host_of(authority: &str) -> Option<String> {
    let parsed = authority.parse::<Authority>().ok().filter(|_| !authority.contains('@'))?;
    Some(parsed.host().trim_matches(['[', ']']).trim_end_matches('.').to_owned())
}

pub fn forbid_embedding(headers: &mut HeaderMap) {
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
    headers.insert("cross-origin-resource-policy", HeaderValue::from_static("same-origin"));
}
