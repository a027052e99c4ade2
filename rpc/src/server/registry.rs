//! Puts methods and subscriptions in a jsonrpsee module, and gives each call its caller.

use std::sync::Arc;

use jsonrpsee::types::{ErrorObjectOwned, Params, SubscriptionId};
use jsonrpsee::{Extensions, RpcModule};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::caller::Caller;
use super::feed::{Dialect, Feed, Subscriber};
use super::params::{Param, arguments};
use crate::{ErrorKind, RpcError};

type Answer<T> = Result<T, ErrorObjectOwned>;

const NEW_NAME: &str = "two methods have one name";

#[derive(Clone)]
pub(super) struct MethodTable(pub(super) RpcModule<()>);

impl Default for MethodTable {
    fn default() -> Self {
        Self(RpcModule::new(()))
    }
}

impl MethodTable {
    pub(super) fn method<T, F>(
        &mut self,
        name: &'static str,
        run: impl Fn(Params<'static>, Caller) -> F + Clone + Send + Sync + 'static,
    ) where
        T: Serialize + Clone + 'static,
        F: Future<Output = Answer<T>> + Send,
    {
        let run = move |params, _, extensions: Extensions| run(params, caller(&extensions));
        self.0.register_async_method(name, run).expect(NEW_NAME);
    }

    pub(super) fn subscription(
        &mut self,
        name: &'static str,
        dialect: Dialect,
        start: impl Fn(Params<'_>, Caller) -> Answer<Feed> + Send + Sync + 'static,
    ) {
        let added = self.0.register_method(name, move |params, (), extensions| {
            let feed = start(params, caller(extensions))?;
            Answer::Ok(subscriber(extensions)?.subscribe(feed, dialect)?)
        });
        added.expect(NEW_NAME);
    }

    /// Adds the method that ends subscriptions, unless it is there already.
    pub(super) fn unsubscription<Id>(&mut self, name: &'static str)
    where
        Id: DeserializeOwned + Into<SubscriptionId<'static>>,
    {
        let _ = self.0.register_method(name, move |params, (), extensions| {
            let [id] = arguments(&params, ["subscription"])?;
            let id = Id::read("subscription", id)?.into();
            Answer::Ok(subscriber(extensions)?.unsubscribe(&id))
        });
    }
}

fn caller(extensions: &Extensions) -> Caller {
    extensions.get::<Caller>().expect("each call is given its caller").clone()
}

fn subscriber(extensions: &Extensions) -> Result<&dyn Subscriber, RpcError> {
    let subscriber = extensions.get::<Option<Arc<dyn Subscriber>>>().and_then(Option::as_deref);
    subscriber.ok_or_else(|| ErrorKind::Unsupported.error("subscriptions need a WebSocket"))
}

impl From<RpcError> for ErrorObjectOwned {
    fn from(error: RpcError) -> Self {
        Self::owned(error.code, error.message, Some(error.data))
    }
}
