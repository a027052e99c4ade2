//! The server's side of [the API](crate::api): a trait, its methods' registration, and their
//! description.

use std::future::ready;
use std::sync::{Arc, LazyLock};

use fhs_consensus::Hash;
use fhs_genesis::Address;
use jsonrpsee::server::RegisterMethodError;
use jsonrpsee::types::SubscriptionId;
use serde_json::value::RawValue;

use super::caller::Caller;
use super::feed::{Dialect, Feed};
use super::openrpc::{DISCOVER, OpenRpc};
use super::params::{Param, arguments};
use super::registry::MethodTable;
use crate::RpcError;
use crate::types::*;

const UNSUBSCRIBE: &str = "fhs_unsubscribe";
const DIALECT: Dialect = Dialect { notification: "fhs_subscription", id: SubscriptionId::Num };

/// The API's methods, together with an application's own.
pub(super) fn module(own: &MethodTable) -> Result<jsonrpsee::Methods, RegisterMethodError> {
    let (mut registry, names) = (MethodTable::default(), own.0.method_names().collect());
    register(&mut registry);
    let document =
        Arc::new(LazyLock::new(|| Arc::<RawValue>::from(OpenRpc::assemble(describe, names))));
    registry.method(DISCOVER, move |params, _| {
        ready(arguments(&params, []).map(|[]| Arc::clone(&**document)).map_err(Into::into))
    });
    registry.0.merge(own.0.clone())?;
    Ok(registry.0.into())
}

macro_rules! first {
    ($first:ty $(, $rest:ty)?) => {
        $first
    };
}

macro_rules! serve {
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
        /// What a server does for each method.
        pub(super) trait Api {
            $(
                fn $method(&self, $($param: $type),*)
                -> impl Future<Output = Result<$result, RpcError>> + Send;
            )*
            $(fn $feed(&self, $($feed_param: $feed_type),*) -> Result<Feed<$item>, RpcError>;)*
        }

        /// Adds every method to `registry`.
        fn register(registry: &mut MethodTable) {
            $(registry.method($name, |params, caller: Caller| async move {
                let [$($param),*] = arguments(&params, [$(stringify!($param)),*])?;
                $(let $param = Param::read(stringify!($param), $param)?;)*
                // A request's lease covers its text and one copy, which is now the arguments.
                drop(params);
                Ok(Api::$method(&caller, $($param),*).await?)
            });)*
            $(registry.subscription($feed_name, DIALECT, |params, caller| {
                let [$($feed_param),*] = arguments(&params, [$(stringify!($feed_param)),*])?;
                Ok(caller.$feed($(Param::read(stringify!($feed_param), $feed_param)?),*)?.into_json())
            });)*
            registry.unsubscription::<u64>(UNSUBSCRIBE);
        }

        /// Adds every method to `document`.
        fn describe(document: &mut OpenRpc) {
            $(
                let params = vec![$(document.param::<first!($($schema,)? $type)>(stringify!($param))),*];
                document.method::<$result>($name, &[$($doc),*], params);
            )*
            $(
                let params = vec![$(
                    document.param::<first!($($feed_schema,)? $feed_type)>(stringify!($feed_param))
                ),*];
                document.subscription::<$item>($feed_name, &[$($feed_doc),*], params);
            )*
            let id = document.param::<u64>("subscription");
            let ends = "Ends a subscription of this connection, and says whether there was one.";
            document.method::<bool>(UNSUBSCRIBE, &[ends], vec![id]);
        }
    };
}

crate::api::api!(serve);
