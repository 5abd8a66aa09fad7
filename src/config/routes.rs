//! The settings of the metered REST routes.

use super::fields::Fields;
use super::rails::read_shared_pricing;
use super::servers::read_headers;
use crate::model::credits::Credits;
use crate::model::pricing::ToolPricing;
use crate::model::rest::RestRoute;

const MAX_ROUTES: usize = 100;
const MAX_PREFIX_BYTES: usize = 100;

pub(super) fn read_routes(file: &mut Fields<'_>, default_price: Credits) -> Vec<RestRoute> {
    let mut routes = Vec::new();
    for mut fields in file.items("routes") {
        if let Some(route) = read_route(&mut fields, default_price, &routes) {
            routes.push(route);
        }
    }
    if routes.len() > MAX_ROUTES {
        file.error("routes", format_args!("There can be at most {MAX_ROUTES}."));
    }
    routes
}

fn read_route(
    fields: &mut Fields<'_>,
    default_price: Credits,
    earlier: &[RestRoute],
) -> Option<RestRoute> {
    let prefix = fields.take::<String>("prefix");
    let url = fields.url("url", &None);
    let credits = fields.take("credits").unwrap_or(default_price);
    let pricing = ToolPricing { credits_per_call: Some(credits), ..read_shared_pricing(fields) };
    let headers = read_headers(fields, "upstreamHeaders", &[]);
    // Both are checked before either is returned on, so that both can be reported.
    let prefix = fields.required("prefix", prefix);
    let url = fields.required("url", url)?;
    let prefix = prefix?;

    let trimmed = prefix.trim_end_matches('/');
    let has_same_prefix =
        |route: &RestRoute| route.prefix.trim_end_matches('/').eq_ignore_ascii_case(trimmed);
    if !is_valid_prefix(&prefix) {
        let rule = "Must be a path such as /api/v2, of letters, digits and -._~, within 100 bytes.";
        fields.error("prefix", rule);
    } else if earlier.iter().any(has_same_prefix) {
        fields.error("prefix", "Is used twice.");
    } else if pricing.public && !credits.is_zero() {
        fields.error("public", "A public route must cost 0 credits.");
    }
    let prefix = if trimmed.is_empty() { "/" } else { trimmed };
    Some(RestRoute { prefix: prefix.into(), url: url.0, headers, pricing })
}

fn is_valid_prefix(prefix: &str) -> bool {
    let is_unreserved = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    let is_plain =
        |segment: &str| !segment.trim_matches('.').is_empty() && segment.bytes().all(is_unreserved);
    prefix.starts_with('/')
        && prefix.len() <= MAX_PREFIX_BYTES
        && prefix.trim_end_matches('/').split('/').skip(1).all(is_plain)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_prefix_is_an_absolute_path_of_plain_segments() {
        for prefix in ["/", "/api", "/api/v2.1/"] {
            assert!(is_valid_prefix(prefix), "{prefix}");
        }
        for prefix in ["api", "/a//b", "/a/..", "/a%2fb", "/a b"] {
            assert!(!is_valid_prefix(prefix), "{prefix}");
        }
    }
}
