//! Who may call: the host check, CORS and the bearer token.

use std::net::IpAddr;
use std::path::Path;

use fhs_consensus::Hash;
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue};
use subtle::ConstantTimeEq;

use crate::server::config::Config;
use crate::server::error::ServerError;
use crate::server::params::excerpt;

const ANY: &str = "*";
const TOKEN_LENGTHS: std::ops::RangeInclusive<usize> = 16..=1024;

pub(in crate::server) struct Access {
    hosts: Vec<String>,
    origins: Vec<String>,
    /// Tokens are compared by hash, so that not even the length shows in the time taken.
    token: Option<Hash>,
}

impl Access {
    pub(in crate::server) fn new(config: &Config) -> Result<Self, ServerError> {
        let setting = |key| move |cause| ServerError::Setting { key, cause };
        let hosts: Result<_, _> =
            config.allowed_hosts.iter().map(|host| parse_host(host)).collect();
        let origins: Result<_, _> =
            config.allowed_origins.iter().map(|it| parse_origin(it)).collect();
        let token = config.token_file.as_deref().map(read_token).transpose();
        Ok(Self {
            hosts: hosts.map_err(setting("allowed_hosts"))?,
            origins: origins.map_err(setting("allowed_origins"))?,
            token: token.map_err(setting("token_file"))?,
        })
    }

    /// Stops DNS rebinding, by which a web page reaches a private port under its own site's name.
    /// That takes a name, so any IP address passes.
    pub(super) fn check_host(&self, headers: &HeaderMap) -> Result<(), String> {
        let Some(header) = headers.get(HOST) else { return Ok(()) };
        let authority = Authority::try_from(header.as_bytes()).ok();
        let host = authority.as_ref().map_or("", Authority::host);
        let is_allowed = host.trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
            || host.eq_ignore_ascii_case("localhost")
            || allows(&self.hosts, host);
        is_allowed
            .then_some(())
            .ok_or_else(|| format!("the host {:?} is not in rpc.allowed_hosts", excerpt(host)))
    }

    /// Returns the origin, if it is another site's that CORS headers should let in. A browser
    /// sends a simple POST, or opens a WebSocket, without asking first, so others are refused.
    pub(super) fn check_origin<'h>(
        &self,
        headers: &'h HeaderMap,
    ) -> Result<Option<&'h HeaderValue>, String> {
        let Some(header) = headers.get(ORIGIN) else { return Ok(None) };
        let origin = header.to_str().unwrap_or_default();
        let is_ours = |host: &HeaderValue| {
            origin
                .split_once("://")
                .is_some_and(|(_, site)| site.as_bytes().eq_ignore_ascii_case(host.as_bytes()))
        };
        if allows(&self.origins, origin) {
            Ok(Some(header))
        } else if headers.get(HOST).is_some_and(is_ours) {
            Ok(None)
        } else {
            Err(format!("the origin {:?} is not in rpc.allowed_origins", excerpt(origin)))
        }
    }

    pub(super) fn check_token(&self, headers: &HeaderMap) -> Result<(), String> {
        let Some(expected) = &self.token else { return Ok(()) };
        let header = headers.get(AUTHORIZATION).and_then(|header| header.to_str().ok());
        match header.and_then(|header| header.split_once(' ')) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                let matches = Hash::of(token.trim().as_bytes()).0[..].ct_eq(&expected.0[..]);
                bool::from(matches).then_some(()).ok_or_else(|| "the bearer token is wrong".into())
            }
            _ => Err("this node needs the header `Authorization: Bearer TOKEN`".into()),
        }
    }
}

fn allows(list: &[String], value: &str) -> bool {
    list.iter().any(|entry| entry == ANY || entry.eq_ignore_ascii_case(value))
}

/// A port is dropped, since a proxy may change it.
fn parse_host(text: &str) -> Result<String, String> {
    match (text.trim(), text.trim().parse::<Authority>()) {
        (ANY, _) => Ok(ANY.into()),
        (_, Ok(authority)) if !text.contains(['*', '@']) => Ok(authority.host().into()),
        _ => Err(format!("{text:?} is not a host name, such as rpc.example.org, or \"*\"")),
    }
}

fn parse_origin(text: &str) -> Result<String, String> {
    let origin = text.trim().trim_end_matches('/');
    let is_site = |site: &str| site.parse::<Authority>().is_ok() && !site.contains(['*', '@']);
    if origin == ANY || origin.split_once("://").is_some_and(|(_, site)| is_site(site)) {
        return Ok(origin.into());
    }
    Err(format!("{text:?} is not an origin, such as https://app.example.org, or \"*\""))
}

fn read_token(path: &Path) -> Result<Hash, String> {
    let text = fhs_genesis::text::read(path, 16 << 10).map_err(|error| {
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |&e| e.source());
        causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
    })?;
    let token = text.trim();
    if !TOKEN_LENGTHS.contains(&token.len()) || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let (least, most) = TOKEN_LENGTHS.into_inner();
        let path = path.display();
        return Err(format!("{path} must hold {least} to {most} ASCII characters, with no spaces"));
    }
    Ok(Hash::of(token.as_bytes()))
}
