//! The client's side of [the API](crate::api): one typed method for each call.

use fhs_consensus::Hash;
use fhs_genesis::Address;
use serde::Serialize;
use serde_json::value::RawValue;

use super::{Client, ClientError, RawParams, Subscription};
use crate::types::*;

/// `to_raw_value` would read all that it has written again, and a batch may be long.
#[allow(unsafe_code)]
fn written(params: &impl Serialize) -> RawParams {
    // SAFETY: the API's parameters are this crate's own types, and each writes one JSON value.
    RawParams(
        serde_json::to_string(params).map(|json| unsafe { RawValue::from_string_unchecked(json) }),
    )
}

macro_rules! positional {
    () => { [(); 0] };
    ($($param:ident),+) => { ($($param,)+) };
}

macro_rules! client {
    (
        methods {$(
            $(#[doc = $doc:literal])*
            $name:literal $method:ident($($param:ident: $type:ty $(as $schema:ty)?),*) -> $result:ty;
        )*}
        subscriptions {$(
            $(#[doc = $feed_doc:literal])*
            $feed_name:literal $feed:ident(
                $($feed_param:ident: $feed_type:ty $(as $feed_schema:ty)?),*
            ) -> $item:ty;
        )*}
    ) => {
        impl Client {
            $(
                $(#[doc = $doc])*
                #[doc = concat!("\nCalls `", $name, "`.")]
                pub async fn $method(&self, $($param: $type),*) -> Result<$result, ClientError> {
                    self.request($name, written(&positional!($($param),*))).await
                }
            )*
            $(
                $(#[doc = $feed_doc])*
                #[doc = concat!("\nCalls `", $feed_name, "` on a WebSocket of its own.")]
                pub async fn $feed(
                    &self,
                    $($feed_param: $feed_type),*
                ) -> Result<Subscription<$item>, ClientError> {
                    self.subscribe($feed_name, &positional!($($feed_param),*)).await
                }
            )*
        }
    };
}

crate::api::api!(client);
