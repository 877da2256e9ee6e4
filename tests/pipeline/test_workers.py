import threading

from rtproc.pipeline.workers import Workers


def test_a_job_that_waits_for_its_turn_lends_its_core_and_the_order_holds():
    workers, order = Workers("test", cores=2, depth=4), []
    both_long_jobs = threading.Barrier(2, timeout=30)

    def job(number, long):
        def run(ticket):
            if long:
                both_long_jobs.wait()
            with ticket.turn("emit"):
                order.append(number)

        return run

    for number in range(12):
        workers.submit(job(number, long=number % 2))
    workers.wait()
    workers.stop()
    workers.check()
    assert order == list(range(12))
