//! The macro behind [`crate::api`].

/// Expands a list of methods and subscriptions. `name: Type as Schema` gives a parameter of a
/// foreign type the schema of one of ours.
macro_rules! api {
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
        impl $crate::Client {
            $(
                $(#[doc = $doc])*
                #[doc = concat!("\nCalls `", $name, "`.")]
                pub async fn $method(&self, $($param: $type),*) -> Result<$result, $crate::ClientError> {
                    self.call($name, &$crate::define::api!(@positional $($param),*)).await
                }
            )*
            $(
                $(#[doc = $feed_doc])*
                #[doc = concat!("\nCalls `", $feed_name, "` on a WebSocket of its own.")]
                pub async fn $feed(
                    &self,
                    $($feed_param: $feed_type),*
                ) -> Result<$crate::Subscription<$item>, $crate::ClientError> {
                    self.subscribe($feed_name, &$crate::define::api!(@positional $($feed_param),*)).await
                }
            )*
        }

        #[cfg(feature = "server")]
        pub(crate) use served::{Api, Method};

        #[cfg(feature = "server")]
        mod served {
            use futures::FutureExt;
            use futures::future::BoxFuture;

            use super::*;
            use $crate::RpcError;
            use $crate::server::{Answer, Feed, OpenRpc, Param, Params, arguments};

            /// What a server does for each method.
            pub(crate) trait Api: Sync {
                $(
                    fn $method(
                        &self,
                        $($param: $type),*
                    ) -> impl Future<Output = Result<$result, RpcError>> + Send;
                )*
                $(fn $feed(&self, $($feed_param: $feed_type),*) -> Result<Feed<$item>, RpcError>;)*
            }

            /// One row of the method table.
            #[derive(Clone, Copy)]
            #[allow(non_camel_case_types)]
            pub(crate) enum Method {
                $($method,)*
                $($feed,)*
            }

            impl Method {
                pub(crate) const ALL: &[(&str, Self)] =
                    &[$(($name, Self::$method),)* $(($feed_name, Self::$feed),)*];

                /// Reads `params` and starts the call.
                pub(crate) fn call<'a>(
                    self,
                    api: &'a impl Api,
                    params: Option<&Params<'a>>,
                ) -> Result<BoxFuture<'a, Result<Answer, RpcError>>, RpcError> {
                    Ok(match self {
                        $(Self::$method => {
                            let [$($param),*] = arguments(params, [$(stringify!($param)),*])?;
                            let call = api.$method($(Param::read(stringify!($param), $param)?),*);
                            call.map(|result| result.map(Answer::value)).boxed()
                        })*
                        $(Self::$feed => {
                            let [$($feed_param),*] = arguments(params, [$(stringify!($feed_param)),*])?;
                            let feed = api.$feed($(Param::read(stringify!($feed_param), $feed_param)?),*)?;
                            std::future::ready(Ok(Answer::feed(feed))).boxed()
                        })*
                    })
                }

                /// Adds every method to `document`.
                pub(crate) fn describe(document: &mut OpenRpc) {
                    $(
                        let params = vec![$(
                            document.param::<$crate::define::api!(@first $($schema,)? $type)>(stringify!($param))
                        ),*];
                        document.method::<$result>($name, &[$($doc),*], params);
                    )*
                    $(
                        let params = vec![$(
                            document.param::<$crate::define::api!(@first $($feed_schema,)? $feed_type)>(
                                stringify!($feed_param),
                            )
                        ),*];
                        document.subscription::<$item>($feed_name, &[$($feed_doc),*], params);
                    )*
                }
            }
        }
    };
    (@positional) => { [(); 0] };
    (@positional $($param:ident),+) => { ($($param,)+) };
    (@first $first:ty $(, $rest:ty)?) => { $first };
}

pub(crate) use api;
