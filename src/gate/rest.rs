//! Metered REST routes: a reverse proxy that streams both ways, under the gate's keys and limits.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::body::Body;
use futures_util::stream;
use http::{Method, Response, StatusCode};
use http_body_util::BodyExt;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout_at};

use super::admission::Admission;
use super::bill::{Bill, Ending};
use super::charge::{Item, Weight};
use super::{Fault, Gate, Inbound, Standing};
use crate::model::rest::Target;
use crate::net::headers::{end_to_end, is_claim_of_a_proxy, is_credential};
use crate::net::{self, ChosenBy, Fetch, HttpError};
use crate::payments::rails::Receipt;
use crate::upstream::UpstreamError;

pub struct Proxied {
    pub response: Response<Body>,
    pub standing: Option<Standing>,
    pub receipt: Option<Receipt>,
}

impl Gate {
    pub async fn proxy(
        &self,
        inbound: Inbound,
        target: Target<'_>,
        method: Method,
        body: Body,
    ) -> Result<Proxied, Fault> {
        let (permit, route) = (self.take_permit()?, target.billed_as);
        let mut items =
            [Item { is_tool: true, pricing: Some(route.pricing), ..Item::method(&route.prefix) }];
        let Admission { mut bill, .. } = self.admit(&inbound, &mut items, Weight::Paid).await?;

        let mut headers =
            end_to_end(&inbound.headers, |name| !is_credential(name) && !is_claim_of_a_proxy(name));
        headers.extend(
            inbound
                .address
                .to_string()
                .parse()
                .map(|address| (http::HeaderName::from_static("x-forwarded-for"), address)),
        );
        headers.extend(target.headers.clone());
        let (deadline, has_no_reply_body) =
            (Instant::now() + self.limits.call, method == Method::HEAD);
        let fetch = Fetch {
            method,
            url: &target.url,
            chosen_by: ChosenBy::Operator,
            headers,
            body: Default::default(),
            timeout: self.limits.call,
        };
        let (body, upload) = Upload::watch(body);
        let flight = bill.flight(0);
        let answering = async {
            let (parts, body) =
                self.parts.outbound.stream(fetch, body, || flight.mark_sent()).await?.into_parts();
            // What may yet be withheld cannot be streamed.
            if bill.awaits_collection() && parts.status.as_u16() < 400 {
                let whole =
                    timeout_at(deadline, body.read_all(self.limits.upstream_message_bytes)).await;
                return Ok((parts, Err(whole.unwrap_or(Err(HttpError::TimedOut))?)));
            }
            Ok::<_, HttpError>((parts, Ok(body)))
        };
        let (mut parts, body) = match answering.await {
            Ok(answer) => answer,
            Err(error) => {
                bill.settle_all(upload.blame()).await;
                return Err(UpstreamError::from(error).into());
            }
        };

        let ending = match parts.status {
            StatusCode::BAD_GATEWAY
            | StatusCode::SERVICE_UNAVAILABLE
            | StatusCode::GATEWAY_TIMEOUT => Ending::Unanswered,
            status if status.as_u16() >= 400 => {
                Ending::Failed { is_refunded: self.terms().refund_on_failure }
            }
            _ => Ending::Served,
        };
        bill.end(0, ending);
        if ending != Ending::Served || bill.is_paid_by_rail() || has_no_reply_body {
            bill.settle().await;
        }
        let (standing, receipt) = (bill.standing, bill.take_receipt()?);
        parts.headers = end_to_end(&parts.headers, |_| true);
        let body = body.map_or_else(Body::from, |body| relay(body, bill, upload, permit, deadline));
        Ok(Proxied { response: Response::from_parts(parts, body), standing, receipt })
    }
}

/// Whether the caller's own body has broken off.
#[derive(Clone, Default)]
struct Upload(Arc<AtomicBool>);

impl Upload {
    fn watch(body: Body) -> (Body, Self) {
        let upload = Self::default();
        let has_broken = upload.0.clone();
        let body = body.map_err(move |error| {
            has_broken.store(true, Ordering::Relaxed);
            error
        });
        (Body::new(body), upload)
    }

    /// How a request ends that has failed.
    fn blame(&self) -> Ending {
        if self.0.load(Ordering::Relaxed) { Ending::Abandoned } else { Ending::Unanswered }
    }
}

/// A call in credits is refunded if the server breaks off its body, but not if a stream that has
/// begun runs to the time limit.
fn relay(
    body: net::Body,
    bill: Bill,
    upload: Upload,
    permit: OwnedSemaphorePermit,
    deadline: Instant,
) -> Body {
    Body::from_stream(stream::try_unfold(
        (body, bill, permit, false),
        move |(mut body, mut bill, permit, has_begun)| {
            let upload = upload.clone();
            async move {
                match timeout_at(deadline, body.chunk()).await.unwrap_or(Err(HttpError::TimedOut)) {
                    Ok(chunk) => Ok(chunk.map(|chunk| (chunk, (body, bill, permit, true)))),
                    Err(HttpError::TimedOut) if has_begun => Err(HttpError::TimedOut),
                    Err(error) => {
                        bill.settle_all(upload.blame()).await;
                        Err(error)
                    }
                }
            }
        },
    ))
}
