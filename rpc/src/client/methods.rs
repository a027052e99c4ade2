//! The client's side of [the API](crate::api): one typed method for each call.

use fhs_consensus::Hash;
use fhs_genesis::Address;

use super::{Client, ClientError, Subscription};
use crate::types::*;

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
                    self.call($name, &positional!($($param),*)).await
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
