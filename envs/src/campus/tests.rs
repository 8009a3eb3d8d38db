//! The campus's books, kept a second time from its states alone.

use rollgrid_common::Purpose;

use super::*;

fn campus(trading: bool, converter_losses: bool) -> Campus {
    Campus::new(Settings { trading, converter_losses, penalty_weight: 0.0, ..Settings::default() }, &Files::default())
        .unwrap()
}

#[test]
fn energy_and_money_balance_at_every_step() {
    let mut random = Stream::new(1, Purpose::Action, 0, 0);
    for (trading, has_losses) in [(false, false), (false, true), (true, false), (true, true)] {
        let (campus, mut state) =
            (campus(trading, has_losses), campus(trading, has_losses).reset(Episode::held_out(Split::Evaluation, 0)));
        let (space, mut action) = (campus.spaces().action, vec![0.0; campus.spaces().action.width()]);
        while state.row < state.end {
            let (hour, charges, offer, demands) = (campus.hour(&state).1, state.charges, state.offer, state.demands);
            state.totals = Totals::default();
            space.draw(&mut random, &mut action);
            let reward = campus.step(&mut state, &action).reward;
            let Totals { savings, wear, neighbour_savings, sold, imported, lost, .. } = state.totals;

            let power = |k: usize| {
                let (change, one_way) =
                    (state.charges[k] - charges[k] * STORES[k].kept, [0.95f64, 0.8, 0.95][k].sqrt());
                if change > 0.0 { change / one_way } else { change * one_way }
            };
            assert!((0..3).all(
                |k| (0.0..=2.0).contains(&state.charges[k]) && power(k).abs() <= f64::from(action[k].abs()) + 1e-9
            ));
            let used = hour.demand + (0..3).map(power).sum::<f64>() + sold + lost;
            assert!((imported + hour.wind + hour.pv - used).abs() < 1e-9);
            assert!(if has_losses { lost > 0.0 && lost < 0.6 } else { lost == 0.0 });
            assert!(sold <= offer.volume + 1e-12);

            // What campus and neighbours gain together is what the grid no longer gets from them.
            let pays = |imported: f64, price: f64| imported * if imported > 0.0 { price } else { 16.0 };
            let mut spared = pays(campus.meter(hour, 0.0, 0.0).imported, hour.price) - pays(imported, hour.price);
            if trading {
                let bids =
                    std::array::from_fn(|k| Lot { volume: action[5 + 2 * k].into(), price: action[6 + 2 * k].into() });
                let lots = market::auction(offer, bids).into_iter().zip(demands);
                spared += lots.map(|(won, demand)| pays(demand, 144.0) - pays(demand - won.volume, 144.0)).sum::<f64>();
            }
            assert!(
                (savings + neighbour_savings - spared).abs() < 1e-9 && (100.0 * reward - (savings - wear)).abs() < 1e-9
            );
        }
    }
}

#[test]
fn a_store_earns_what_the_campus_would_lose_without_it() {
    let (campus, mut random) = (campus(false, true), Stream::new(1, Purpose::Action, 0, 0));
    for index in 0..200 {
        let (mut action, mut rewards) = ([0.0; 3], [0.0; 3]);
        campus.spaces().action.draw(&mut random, &mut action);
        let mut play = |action: [f32; 3]| {
            let mut state = campus.reset(Episode::training(1, 0, index));
            let reward = campus.step(&mut state, &action).reward;
            campus.agent_rewards(&state, &mut rewards);
            (reward, rewards[1])
        };
        let ((all, own), (without, _)) = (play(action), play([action[0], 0.0, action[2]]));
        assert!((own - (all - without)).abs() < 1e-12);
    }
}
