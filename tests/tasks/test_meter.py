from dgtp_launch.tasks.meter import memory_shares


def test_the_share_of_all_pages_includes_the_heap():
    shares = memory_shares()
    assert shares["Pss"] >= shares["Pss_Anon"] > 0
