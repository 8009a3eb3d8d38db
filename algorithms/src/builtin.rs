//! The list of algorithms. A new one is one more line here.

use crate::evolution::{cma, es};
use crate::kind::AlgorithmKind;
use crate::off_policy::{self, d3pg, dqn, for_pictures, per_agent, rainbow, sac, td3};
use crate::{episodic, evolution, on_policy};

/// The algorithms that come with rollgrid.
pub(crate) fn builtin() -> Vec<AlgorithmKind> {
    let ppo = AlgorithmKind::of::<on_policy::Ppo>().tailored(on_policy::tailorings);
    let ddpg = AlgorithmKind::of::<off_policy::Ddpg>().tailored(|| vec![for_pictures()]);
    let q_learning = AlgorithmKind::of::<off_policy::Dqn>().tailored(|| vec![for_pictures()]);
    vec![
        ppo,
        AlgorithmKind::of::<off_policy::Sac>().variant("sac", sac::defaults).tailored(sac::tailorings),
        ddpg.variant("td3", td3::defaults),
        ddpg,
        ddpg.variant("d3pg", d3pg::defaults),
        q_learning.variant("dqn", dqn::defaults).tailored(dqn::tailorings),
        q_learning.variant("rainbow", rainbow::defaults),
        ddpg.variant("matd3", || per_agent(td3::defaults())),
        ddpg.variant("maddpg", || per_agent(serde_json::Value::Null)),
        ddpg.variant("mad3pg", || per_agent(d3pg::defaults())),
        q_learning.variant("madqn", dqn::multi_agent_defaults),
        q_learning.variant("marainbow", rainbow::multi_agent_defaults),
        ppo.variant("mappo", on_policy::mappo_defaults),
        ppo.variant("ippo", on_policy::ippo_defaults),
        AlgorithmKind::of::<episodic::Apinn>(),
        AlgorithmKind::of::<episodic::Desga>(),
        AlgorithmKind::of::<episodic::Desga>().variant("reinforce", episodic::reinforce_defaults),
        AlgorithmKind::of::<evolution::CmaEs>().variant("cma-es", cma::defaults).tailored(cma::tailorings),
        AlgorithmKind::of::<evolution::Es>().tailored(es::tailorings),
        AlgorithmKind::of::<evolution::Neat>(),
    ]
}
