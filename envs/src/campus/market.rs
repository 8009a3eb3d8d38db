//! The aggregator's auction, and the neighbours who bid in it (sections 2.2 and 2.3).

use serde::{Deserialize, Serialize};

use super::grid::PRICES;

pub const NEIGHBOURS: usize = 5;

/// An offer with its reserve price, a bid, or what a bid won. In MWh, and GBP for each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lot {
    pub volume: f64,
    pub price: f64,
}

/// Algorithm 1: the highest bids above the reserve are served first, at their own prices.
pub fn auction(offer: Lot, mut bids: [Lot; NEIGHBOURS]) -> [Lot; NEIGHBOURS] {
    let (mut order, mut left): ([usize; NEIGHBOURS], _) = (std::array::from_fn(|bidder| bidder), offer.volume);
    order.sort_by(|&a, &b| bids[b].price.total_cmp(&bids[a].price));
    for bidder in order {
        let bid = &mut bids[bidder];
        bid.volume = if bid.price > offer.price { bid.volume.min(left) } else { 0.0 };
        left -= bid.volume;
    }
    bids
}

/// Against buying all of `demand` from the grid at the highest price. What is won beyond it goes there at the lowest.
pub fn neighbour_saving(demand: f64, won: Lot) -> f64 {
    won.volume.min(demand) * PRICES.1 + (won.volume - demand).max(0.0) * PRICES.0 - won.volume * won.price
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_highest_bids_above_the_reserve_share_the_offer() {
        let bids = [(0.5, 50.0), (0.25, 90.0), (0.5, 40.0), (0.5, 70.0), (0.5, 45.0)]
            .map(|(volume, price)| Lot { volume, price });
        let won = |volume| auction(Lot { volume, price: 40.0 }, bids).map(|lot| lot.volume);
        assert_eq!((won(1.0), won(9.0)), ([0.25, 0.25, 0.0, 0.5, 0.0], [0.5, 0.25, 0.0, 0.5, 0.5]));
        assert_eq!(neighbour_saving(0.25, bids[3]), 36.0 + 4.0 - 35.0);
    }
}
