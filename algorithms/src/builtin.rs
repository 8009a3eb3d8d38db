//! The list of algorithms. A new one is one more line here.

use crate::evolution::{cma, es};
use crate::kind::AlgorithmKind;
use crate::off_policy::{self, d3pg, dqn, per_agent, rainbow, sac, td3};
use crate::{episodic, evolution, on_policy};

/// The algorithms that come with rollgrid.
pub(crate) fn builtin() -> Vec<AlgorithmKind> {
    let ppo = AlgorithmKind::of::<on_policy::Ppo>().tailored(on_policy::tailorings);
    vec![
        ppo,
        AlgorithmKind::of::<off_policy::Sac>().variant("sac", sac::defaults).tailored(sac::tailorings),
        AlgorithmKind::of::<off_policy::Ddpg>().variant("td3", td3::defaults),
        AlgorithmKind::of::<off_policy::Ddpg>(),
        AlgorithmKind::of::<off_policy::Ddpg>().variant("d3pg", d3pg::defaults),
        AlgorithmKind::of::<off_policy::Dqn>().variant("dqn", dqn::defaults).tailored(dqn::tailorings),
        AlgorithmKind::of::<off_policy::Dqn>().variant("rainbow", rainbow::defaults),
        AlgorithmKind::of::<off_policy::Ddpg>().variant("matd3", || per_agent(td3::defaults())),
        AlgorithmKind::of::<off_policy::Ddpg>().variant("maddpg", || per_agent(serde_json::Value::Null)),
        AlgorithmKind::of::<off_policy::Ddpg>().variant("mad3pg", || per_agent(d3pg::defaults())),
        AlgorithmKind::of::<off_policy::Dqn>().variant("madqn", dqn::multi_agent_defaults),
        AlgorithmKind::of::<off_policy::Dqn>().variant("marainbow", rainbow::multi_agent_defaults),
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
