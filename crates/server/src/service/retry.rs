//! A request that is sent again with its id gets its first answer, even if it no longer fits the catalog.

use prost::Message;
use quorate_consensus::{Committed, Once};
use quorate_model::{Failure, Reason};
use tokio::time::Instant;

use super::Home;

/// An empty id is none. A request that was translated from JSON is known by its `original` instead.
pub(super) fn once(
    id: &str,
    request: &impl Message,
    original: Option<Once>,
) -> Result<Option<Once>, Failure> {
    if original.is_some() {
        return Ok(original);
    }
    let id = (!id.is_empty()).then(|| id.parse()).transpose()?;
    Ok(id.map(|id| Once::as_sent(id, &request.encode_to_vec())))
}

impl Home {
    /// For a request to the relations with some `names`. `refusal` stands unless an alteration may be
    /// its cause, and the request has run before.
    pub(super) async fn answer_before_alteration(
        &self,
        once: Option<Once>,
        names: &[String],
        refusal: Failure,
        deadline: Instant,
    ) -> Result<Committed, Failure> {
        let is_altered = {
            let catalog = self.server.catalog.current();
            let is_as_created =
                |name: &String| catalog.find(name).is_ok_and(|own| !own.schema.is_altered());
            catalog.relations().any(|own| own.is_ordered() && own.schema.is_altered())
                && !names.iter().all(is_as_created)
        };
        let may_have_run = match refusal.reason {
            Reason::RelationChanged => true,
            Reason::BadInput | Reason::UnknownRelation => is_altered,
            _ => false,
        };
        let Some(once) = once.filter(|_| may_have_run) else { return Err(refusal) };
        let answer = Box::pin(self.consensus.first_answer(once, deadline)).await;
        answer.map_err(|why| if why.reason == Reason::BadInput { refusal } else { why })
    }
}
