//! The random secrets of clients, codes and tokens.

use crate::model::secret::{Digest, Secret};

pub(super) fn new_secret(prefix: &str) -> Secret {
    format!("{prefix}{}", Digest(rand::random())).into()
}
