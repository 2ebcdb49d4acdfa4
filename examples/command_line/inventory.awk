# The daily cost of a year's stock-keeping.
# Usage: awk -f inventory.awk REORDER_POINT ORDER_SIZE SEED
BEGIN {
    reorder_point = ARGV[1] + 0; order_size = ARGV[2] + 0; srand(ARGV[3] + 0)
    days = 365; lead_time = 3
    stock = position = reorder_point + order_size * rand()
    for (day = 0; day < days; day++) {
        stock += arriving[day]
        demand = -10 * log(1 - rand())
        stock -= demand; position -= demand
        while (position < reorder_point) {
            arriving[day + lead_time] += order_size; position += order_size; cost += 40
        }
        cost += stock > 0 ? 0.1 * stock : -1.5 * stock    # holding, or owing
    }
    print cost / days
}
