//! The functions that we add to DataFusion's.

mod checked;
mod json;
pub mod time_text;
mod views;

use std::sync::Arc;

use datafusion::logical_expr::ScalarUDF;

pub use self::checked::Checked;
pub use self::json::JSON_EXTRACT;
pub use self::views::View;

pub fn all() -> impl Iterator<Item = Arc<ScalarUDF>> {
    json::all().chain(View::ALL.map(View::function))
}
