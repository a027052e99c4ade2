//! The explorer: a read-only page that calls the RPC port it came from.
//!
//! Its files hold no chain data, so they are served without the bearer token; the page asks for it.

use bytes::Bytes;
use http::Response;
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};

/// Nothing inline and nothing from elsewhere. Trusted Types make the browser refuse to parse a
/// string as markup, should the page ever try.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The response to `GET path`, if that is the page or one of its files.
pub(crate) fn respond(path: &str) -> Option<Response<Bytes>> {
    let (kind, text) = match path {
        "/" => ("text/html; charset=utf-8", include_str!("index.html")),
        "/explorer/style.css" => ("text/css; charset=utf-8", include_str!("style.css")),
        "/explorer/phone.css" => ("text/css; charset=utf-8", include_str!("phone.css")),
        "/explorer/icon.svg" => ("image/svg+xml", include_str!("icon.svg")),
        "/explorer/app.js" => (SCRIPT, include_str!("app.js")),
        "/explorer/bytes.js" => (SCRIPT, include_str!("bytes.js")),
        "/explorer/details.js" => (SCRIPT, include_str!("details.js")),
        "/explorer/dom.js" => (SCRIPT, include_str!("dom.js")),
        "/explorer/evm.js" => (SCRIPT, include_str!("evm.js")),
        "/explorer/overview.js" => (SCRIPT, include_str!("overview.js")),
        "/explorer/rpc.js" => (SCRIPT, include_str!("rpc.js")),
        "/explorer/verdict.js" => (SCRIPT, include_str!("verdict.js")),
        "/explorer/tree.js" => (SCRIPT, include_str!("tree.js")),
        _ => return None,
    };
    Response::builder()
        .header(CONTENT_TYPE, kind)
        .header(CONTENT_SECURITY_POLICY, POLICY)
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(REFERRER_POLICY, "no-referrer")
        .header(CACHE_CONTROL, "no-cache")
        .body(Bytes::from_static(text.as_bytes()))
        .ok()
}
