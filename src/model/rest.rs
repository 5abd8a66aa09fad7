//! Metered REST routes, and which of them a path is for.

use http::HeaderMap;
use percent_encoding::percent_decode;
use url::Url;

use super::pricing::ToolPricing;

#[derive(Clone, Debug, PartialEq)]
pub struct RestRoute {
    /// It has no slash at its end, unless it is one. Policy and reports know the route by it.
    pub prefix: String,
    /// This URL replaces the prefix in a request's path.
    pub url: Url,
    pub headers: HeaderMap,
    pub pricing: ToolPricing,
}

pub struct Target<'a> {
    pub url: Url,
    pub headers: &'a HeaderMap,
    pub billed_as: &'a RestRoute,
}

/// A request that could climb out of its route, or pass for a cheaper one.
#[derive(Debug, PartialEq)]
pub struct Ambiguous;

impl RestRoute {
    fn rest_of<'a>(&self, path: &'a str) -> Option<&'a str> {
        path.strip_prefix(self.prefix.trim_end_matches('/'))
            .filter(|rest| rest.is_empty() || rest.starts_with('/'))
    }
}

/// The longest prefix chooses where a request goes. If a lax server could take that place for one
/// within a deeper route, that route's price and rules apply, unless it asks less.
pub fn find<'a>(
    routes: &'a [RestRoute],
    path: &str,
    query: Option<&str>,
) -> Option<Result<Target<'a>, Ambiguous>> {
    let matching = routes.iter().filter_map(|route| Some((route, route.rest_of(path)?)));
    let (route, rest) = matching.min_by_key(|(_, rest)| rest.len())?;
    let target = || {
        let mut url = route.url.clone();
        let base = fold(route.url.path())?;
        let place = [base.clone(), fold(rest)?].concat();
        if !rest.is_empty() {
            url.set_path(&format!("{}{rest}", route.url.path().trim_end_matches('/')));
        }
        let queries: Vec<_> = [route.url.query(), query].into_iter().flatten().collect();
        url.set_query(Some(&*queries.join("&")).filter(|_| !queries.is_empty()));

        let is_ours =
            |name: &str| route.url.query_pairs().any(|(own, _)| own.eq_ignore_ascii_case(name));
        if url::form_urlencoded::parse(query.unwrap_or_default().as_bytes())
            .any(|(name, _)| is_ours(&name))
        {
            return None;
        }

        let depth_within = |other: &'a RestRoute| {
            let own = fold(other.url.path())?;
            let holds_it = other.url.origin() == url.origin()
                && own.len() > base.len()
                && is_within(&place, &own);
            holds_it.then_some((own.len(), other))
        };
        let readings: Vec<_> =
            routes.iter().filter_map(depth_within).chain([(base.len(), route)]).collect();
        let cost = |route: &RestRoute| (route.pricing.credits_per_call, !route.pricing.public);
        let (_, billed_as) = *readings.iter().max_by_key(|(depth, route)| (*depth, cost(route)))?;
        let is_dearest = readings.iter().all(|(_, other)| cost(other) <= cost(billed_as));
        is_dearest.then_some(Target { url, headers: &route.headers, billed_as })
    };
    Some(target().ok_or(Ambiguous))
}

/// Some frameworks take `/report.json` for `/report`.
fn is_within(place: &[String], route: &[String]) -> bool {
    let is_same = |(segment, own): (&String, &String)| {
        segment.strip_prefix(own).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    };
    place.len() >= route.len() && place.iter().zip(route).all(is_same)
}

/// The segments that the laxest server would see, or `None` if one of them leads up or is not text.
fn fold(path: &str) -> Option<Vec<String>> {
    const MAX_DECODINGS: usize = 4;
    let mut bytes = path.as_bytes().to_vec();
    for round in 0.. {
        let decoded = Vec::from_iter(percent_decode(&bytes));
        if std::mem::replace(&mut bytes, decoded) == bytes {
            break;
        } else if round == MAX_DECODINGS {
            return None;
        }
    }
    let text = String::from_utf8(bytes)
        .ok()
        .filter(|text| !text.contains(char::is_control))?
        .to_uppercase();
    let segments = text
        .split(['/', '\\'])
        .map(|segment| segment.split([';', '?', '#']).next().unwrap_or_default().trim());
    let fold = |segment: &str| {
        Some(segment.trim_end_matches(['.', ' ']).to_owned()).filter(|name| !name.is_empty())
    };
    segments.filter(|segment| !segment.is_empty()).map(fold).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn priced(path: &str) -> Option<Result<u64, Ambiguous>> {
        let route = |(prefix, url, credits): (&str, &str, u32)| RestRoute {
            prefix: prefix.into(),
            url: url.parse().unwrap(),
            headers: HeaderMap::new(),
            pricing: ToolPricing { credits_per_call: Some(credits.into()), ..Default::default() },
        };
        let routes = [
            ("/api", "http://a/v1", 1),
            ("/api/dear", "http://a/v1/dear", 9),
            ("/api/dear/peek", "http://a/v1/dear/peek", 0),
            ("/gold", "http://a/v1/gold", 7),
        ]
        .map(route);
        Some(
            find(&routes, path, None)?
                .map(|target| target.billed_as.pricing.credits_per_call.unwrap().get()),
        )
    }

    #[test]
    fn no_spelling_reaches_a_dearer_route_for_less() {
        for rest in [
            "dear",
            "dear/",
            "/dear",
            "DEAR/x",
            "%64ear",
            "%2564ear",
            "dear;v=1",
            "dear.json",
            "dear.",
            "dear%20",
            "%2fdear",
            "%5cdear",
            "dear%2fx",
            "dear%3f",
        ] {
            assert_eq!(priced(&format!("/api/{rest}")), Some(Ok(9)), "{rest}");
        }
        for rest in [
            "./dear",
            "x/../dear",
            "%2e%2e/v1/dear",
            "dear/peek/..%2f",
            "dear/peek/..;/x",
            "dear%00",
            "%c0%ae",
            "Dear/peek",
            "dear/%70eek",
        ] {
            assert_eq!(priced(&format!("/api/{rest}")), Some(Err(Ambiguous)), "{rest}");
        }
        assert_eq!(
            ["/api", "/api/dearth", "/api/gold", "/api/dear/peek"].map(priced),
            [1, 1, 7, 0].map(|price| Some(Ok(price)))
        );
        assert_eq!(priced("/apiary"), None);
    }
}
