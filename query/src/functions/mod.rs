//! The functions that we add to DataFusion's.

mod checked;
mod json;
pub mod time_text;
mod views;

use std::sync::{Arc, LazyLock};

use datafusion::logical_expr::{ScalarUDF, Signature, Volatility};

pub use self::checked::Checked;
pub use self::json::JSON_EXTRACT;
pub use self::views::View;

static ONE_VALUE: LazyLock<Signature> = LazyLock::new(|| Signature::any(1, Volatility::Immutable));

pub fn all() -> impl Iterator<Item = Arc<ScalarUDF>> {
    let views = [View::Text, View::Number, View::Ascending, View::Descending];
    json::all().chain(views.map(ScalarUDF::from)).map(Arc::new)
}
