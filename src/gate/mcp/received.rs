//! Parses the body of a POST.

use bytes::Bytes;
use http::StatusCode;

use super::reply::{Body, Reply};
use crate::config::Limits;
use crate::gate::request::IncomingRequest;
use crate::mcp::message::{Message, Request, Response};
use crate::mcp::{Era, headers, strict};

pub enum Received {
    Request(Request, Era),
    /// A notification, or the client's answer to a server's request.
    OneWay(Message),
}

impl Received {
    /// The error is the reply to a message that is malformed or ambiguous.
    pub fn parse(
        body: Bytes,
        incoming: &IncomingRequest,
        limits: &Limits,
    ) -> Result<Self, Box<Reply>> {
        let invalid = |id, error| {
            Box::new(Reply::new(StatusCode::BAD_REQUEST, Body::Json(Response::error(id, error))))
        };
        match strict::parse(body, limits.json_depth).map_err(|it| invalid(it.id, it.error))? {
            Message::Request(request) if request.id.is_some() => {
                match headers::classify(&request, &incoming.headers) {
                    Ok(era) => Ok(Self::Request(request, era)),
                    Err(error) => Err(invalid(request.reply_id(), error)),
                }
            }
            one_way => Ok(Self::OneWay(one_way)),
        }
    }
}
