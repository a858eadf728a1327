//! A daemon's route table. Every route must declare the role that it needs, and the guard refuses
//! any request that is not in the table.

use std::fmt::Display;

use axum::Router;
use axum::extract::DefaultBodyLimit;
use axum::handler::Handler;
use axum::routing::{MethodRouter, delete, get, post, put};
use serde::Serialize;

use crate::access::Need;

/// The method of a route whose handler tells the methods apart, and what each needs.
pub(super) const ANY_METHOD: &str = "*";

#[derive(Debug, Clone, Serialize)]
pub(super) struct Route {
    pub method: &'static str,
    pub path: String,
    pub needs: Need,
}

/// Handlers by method and path, whose state is `S`.
#[must_use]
pub struct Routes<S = ()> {
    pub(super) router: Router<S>,
    pub(super) table: Vec<Route>,
}

impl<S: Clone + Send + Sync + 'static> Default for Routes<S> {
    fn default() -> Self {
        Self { router: Router::new(), table: Vec::new() }
    }
}

macro_rules! method {
    ($name:ident, $method:literal) => {
        #[doc = concat!("Takes `", $method, "` from callers that meet the need.")]
        pub fn $name<T: 'static>(
            self,
            path: &str,
            need: impl Into<Need>,
            handler: impl Handler<T, S>,
        ) -> Self {
            self.add($method, path, need.into(), $name(handler))
        }
    };
}

impl<S: Clone + Send + Sync + 'static> Routes<S> {
    method!(get, "GET");
    method!(post, "POST");
    method!(put, "PUT");
    method!(delete, "DELETE");

    fn add(mut self, method: &'static str, path: &str, needs: Need, to: MethodRouter<S>) -> Self {
        self.table.push(Route { method, path: path.to_owned(), needs });
        Self { router: self.router.route(path, to), ..self }
    }

    /// Gives all other paths to a handler that has a router of its own, with these paths. Callers
    /// need a token, and it checks their roles.
    pub fn rest<T: 'static>(
        mut self,
        paths: impl IntoIterator<Item = impl Display>,
        handler: impl Handler<T, S>,
    ) -> Self {
        let route = |path| Route { method: ANY_METHOD, path, needs: Need::Token };
        self.table.extend(paths.into_iter().map(|path| route(path.to_string())));
        Self { router: self.router.fallback(handler), ..self }
    }

    pub fn merge(mut self, other: Self) -> Self {
        self.table.extend(other.table);
        Self { router: self.router.merge(other.router), ..self }
    }

    /// Bounds the bodies of the routes so far, in the place of axum's 2 MB.
    pub fn body_limit(self, bytes: usize) -> Self {
        self.wrap(|router| router.layer(DefaultBodyLimit::max(bytes)))
    }

    /// Puts a layer round the routes so far. It runs after the guard.
    pub fn wrap(self, layer: impl FnOnce(Router<S>) -> Router<S>) -> Self {
        Self { router: layer(self.router), ..self }
    }

    pub fn with_state(self, state: S) -> Routes {
        Routes { router: self.router.with_state(state), table: self.table }
    }
}
